package login

import (
	"net/http"
	"slices"
	"strings"
)

const maxBoundary = 70

// KeepHeaders takes the headers that a login is read from out of Connection,
// where a client could list them to have the proxy strip them after we read them.
func KeepHeaders(r *http.Request) {
	values := r.Header["Connection"]
	if !slices.ContainsFunc(values, listsLoginHeader) {
		return
	}
	var kept []string
	for _, value := range values {
		for option := range strings.SplitSeq(value, ",") {
			if option = strings.TrimSpace(option); option != "" && !isLoginHeader(option) {
				kept = append(kept, option)
			}
		}
	}
	if len(kept) == 0 {
		r.Header.Del("Connection")
		return
	}
	r.Header.Set("Connection", strings.Join(kept, ", "))
}

func listsLoginHeader(value string) bool {
	for option := range strings.SplitSeq(value, ",") {
		if isLoginHeader(strings.TrimSpace(option)) {
			return true
		}
	}
	return false
}

func isLoginHeader(name string) bool {
	return strings.EqualFold(name, "Authorization") || strings.EqualFold(name, "Content-Type") ||
		strings.EqualFold(name, "Content-Encoding") || strings.EqualFold(name, "Cookie")
}

// checkHeaders refuses headers under which the app might read other text than
// we do, and returns the multipart boundary if they name one.
func checkHeaders(h http.Header, charsetOK func(string) bool) (boundary string, err error) {
	// Servers in the CGI tradition do not tell "_" from "-".
	if len(h["Content-Type"]) > 1 || len(h["Content_type"]) > 0 {
		return "", malformed("the request has a second or misspelt Content-Type header")
	}
	for _, value := range slices.Concat(h["Content-Encoding"], h["Content_encoding"]) {
		for coding := range strings.SplitSeq(value, ",") {
			if coding = trimBlanks(coding); coding != "" && !strings.EqualFold(coding, "identity") {
				return "", unsupported("the body has a Content-Encoding; send it uncompressed")
			}
		}
	}
	contentType := h.Get("Content-Type")
	if !everyCharset(contentType, charsetOK) {
		return "", unsupported(badCharset)
	}
	if !containsFold(contentType, "boundary") {
		return "", nil
	}
	if boundary = plainBoundary(contentType); boundary == "" {
		return "", malformed("the Content-Type does not name one plain multipart boundary")
	}
	return boundary, nil
}

// plainBoundary returns the boundary of `multipart/x; boundary=...`, with an
// optional charset, or "" if parsers could disagree about it.
func plainBoundary(contentType string) string {
	mediaType, parameters, _ := strings.Cut(contentType, ";")
	mediaType = trimBlanks(mediaType)
	if !hasPrefixFold(mediaType, "multipart/") || !madeOf(mediaType[len("multipart/"):], "-+.") ||
		containsFold(mediaType, "boundary") {
		return ""
	}
	boundary := ""
	for parameter := range strings.SplitSeq(parameters, ";") {
		parameter = trimBlanks(parameter)
		if parameter == "" || hasPrefixFold(parameter, "charset=") {
			continue
		}
		if boundary != "" || !hasPrefixFold(parameter, "boundary=") {
			return ""
		}
		key, value, _ := strings.Cut(parameter, "=")
		boundary = trimQuotes(value)
		marks := "+_-./=*"
		if boundary != value {
			marks += "'(): "
		}
		if boundary == "" || len(boundary) > maxBoundary || !madeOf(boundary, marks) || boundary != trimBlanks(boundary) {
			return ""
		}
		// PHP takes what follows the first "=" after the word, trying lower case first.
		after, _ := cutFold(boundary, "boundary")
		if strings.Contains(after, "=") || key != "boundary" && strings.Contains(boundary, "boundary") {
			return ""
		}
	}
	return boundary
}

func trimQuotes(s string) string {
	if len(s) >= 2 && s[0] == '"' && s[len(s)-1] == '"' {
		return s[1 : len(s)-1]
	}
	return s
}
