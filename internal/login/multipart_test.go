package login

import (
	"mime/multipart"
	"strings"
	"testing"
)

const (
	multipartType = "multipart/form-data; boundary=B"
	disposition   = "Content-Disposition: form-data; "
	userHeader    = disposition + `name="user"`
	lastDelimiter = "--B--\r\n"
	alicePart     = "--B\r\n" + userHeader + "\r\n\r\nalice\r\n"
)

func part(header, value string) string { return "--B\r\n" + header + "\r\n\r\n" + value + "\r\n" }

func multipartCases() []readCase {
	other := part(disposition+"name=x", "1")
	cases := []readCase{
		{about: "plain", body: alicePart + other + lastDelimiter, name: "alice"},
		{about: "no parts", body: lastDelimiter},
		{about: "white space around", body: "\r\n" + alicePart + "--B-- \r\n\r\n", name: "alice"},
		{about: "field called name", fields: []string{"name"}, body: part(disposition+"name=name", "a") + other + "--B--", name: "a"},
		{about: "form marks", body: alicePart + part(disposition+"name=pw", "a;user=b&user") + other + lastDelimiter, name: "alice"},
		{about: "200 parts", body: strings.Repeat(other, 199) + alicePart + lastDelimiter, name: "alice"},
		{about: "201 parts", body: strings.Repeat(other, 201) + lastDelimiter, status: 400},
		{about: "two names", body: alicePart + part(userHeader, "bob") + lastDelimiter, status: 400},
		{about: "also a form", body: alicePart + part(disposition+"name=x", "&user=bob&") + lastDelimiter, status: 400},
		{about: "bare LF", body: strings.ReplaceAll(alicePart+lastDelimiter, "\r", ""), status: 400},
		{about: "preamble", body: "x\r\n" + alicePart + lastDelimiter, status: 400},
		{about: "epilogue", body: lastDelimiter + alicePart, status: 400},
		{about: "unclosed", body: alicePart, status: 400},
		{about: "padded delimiter", body: "--B " + alicePart[3:] + lastDelimiter, status: 400},
		{about: "boundary in a value", body: part(userHeader, "alice--B") + lastDelimiter, status: 400},
		{about: "a form", body: "user=alice", status: 400},
		{about: "charset field", body: part(disposition+"name=_charset_", "utf-16") + lastDelimiter, status: 415},
	}
	for status, headers := range map[int][]string{
		0: {
			"content-disposition:form-data;NAME=User",
			disposition + `name="%75ser"`,
			userHeader + `; filename=""`,
			userHeader + "\r\nContent-Length: 5\r\nContent-Transfer-Encoding: 8BIT",
		},
		400: {
			"X: y",
			disposition + `name=""`,
			disposition + "\r\n name=user",
			disposition + `name="us\er"`,
			disposition + `name="user`,
			disposition + `name="x"user`,
			disposition + `name='user'x`,
			disposition + `name =user`,
			disposition + `name*=utf-8''user`,
			disposition + `name="=?utf-8?B?dXNlcg==?="`,
			disposition + `name=x; name=user`,
			disposition + `name=x; filename="; name=user;"`,
			"Content-Disposition: attachment; name=user",
			"Content-Disposition : form-data; name=user",
			userHeader + "\r\n" + userHeader,
			userHeader + "\nX: y",
			"X: " + userHeader + "\r\n" + disposition + "name=x",
			userHeader + "\r\nX: " + strings.Repeat("y", 2048),
			userHeader + "\r\nContent-Length: 4",
			userHeader + "\r\nContent-Type: multipart/mixed; boundary=C",
		},
		415: {
			userHeader + "\r\nContent-Transfer-Encoding: quoted-printable",
			userHeader + "\r\nContent-Encoding: gzip",
			userHeader + "\r\nContent-Type: text/plain; charset=utf-16",
		},
	} {
		for _, header := range headers {
			c := readCase{about: header[:min(len(header), 80)], body: part(header, "alice") + lastDelimiter, status: status}
			if status == 0 {
				c.name = "alice"
			}
			cases = append(cases, c)
		}
	}
	for i := range cases {
		cases[i].contentType = multipartType
	}
	return cases
}

func TestMultipart(t *testing.T) { runCases(t, multipartCases()) }

func TestBoundary(t *testing.T) {
	const body = alicePart + lastDelimiter
	var cases []readCase
	for _, ct := range []string{
		"", "text/plain", "multipart/form-data", `Multipart/Mixed;Boundary="B"`,
		"multipart/form-data; charset=utf-8; boundary=B", multipartType + "; charset=UTF-8",
	} {
		cases = append(cases, readCase{about: ct, contentType: ct, body: body, name: "alice"})
	}
	for _, ct := range []string{
		"text/plain; boundary=B", multipartType + "; boundary=C", multipartType + ",C", multipartType + "; x=y",
		"multipart/form-data; xboundary=C; boundary=B", "multipart/form-data; boundary*=''B", "multipart/form-data; boundary =B",
		"multipart/boundary; charset=utf-8; boundary=B", `multipart/form-data; boundary="B`, `multipart/form-data; boundary="\B"`,
		"multipart/form-data; boundary=", `multipart/form-data; boundary="boundary=B"`,
		"multipart/form-data; BOUNDARY=boundary; charset=utf-8", multipartType + strings.Repeat("B", 70),
	} {
		cases = append(cases, readCase{about: ct, contentType: ct, status: 400})
	}
	runCases(t, append(cases, readCase{
		about:       "a form dressed as multipart",
		contentType: "application/x-www-form-urlencoded",
		body:        alicePart + part(disposition+"name=x", ";user=bob;") + lastDelimiter,
		status:      400,
	}))
}

func TestMultipartOfCommonClients(t *testing.T) {
	var fromGo strings.Builder
	w := multipart.NewWriter(&fromGo)
	_ = w.WriteField("user", "alice")
	_, _ = w.CreateFormFile("photo", "é 1.png")
	if err := w.Close(); err != nil {
		t.Fatal(err)
	}
	cases := []readCase{{about: "Go", contentType: w.FormDataContentType(), body: fromGo.String(), name: "alice"}}

	browser := alicePart + part(disposition+`name="f"; filename=""`+"\r\nContent-Type: application/octet-stream", "")
	dotNet := part("Content-Type: text/plain; charset=utf-8\r\n"+disposition+"name=user", "alice") +
		part(disposition+`name=f; filename="=?utf-8?B?w6kucG5n?="; filename*=utf-8''%C3%A9.png`, "\x00\xff")
	for _, c := range []struct{ client, boundary, parts string }{
		{"Chrome", "----WebKitFormBoundary7MA4YWxkTrZu0gW1", browser},
		{"Firefox", "----geckoformboundary5f0c1d2e3a4b5c6d7e8f90a1b2c3d4e5", browser},
		{"curl", "------------------------hF3kq0ZrT8uVb1LxN5cWyA", alicePart},
		{".NET", `"0b7c6a52-3c1e-4f0a-9d55-6f1f1d0c8e21"`, dotNet},
	} {
		body := strings.ReplaceAll(c.parts+lastDelimiter, "--B", "--"+strings.Trim(c.boundary, `"`))
		cases = append(cases, readCase{about: c.client, contentType: "multipart/form-data; boundary=" + c.boundary, body: body, name: "alice"})
	}
	runCases(t, cases)
}
