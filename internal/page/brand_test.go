package page

import (
	"html/template"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/internal/lang"
)

func fileWith(t *testing.T, content string) string {
	path := filepath.Join(t.TempDir(), "asset")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func noticeUnder(t *testing.T, o BrandOptions) (body, policy string) {
	brand, err := LoadBrand(o)
	if err != nil {
		t.Fatal(err)
	}
	w := httptest.NewRecorder()
	New(brand, "").Notify(w, httptest.NewRequest(http.MethodGet, "/", nil), http.StatusOK, &Notice{Title: lang.Plain("Title"), Text: lang.Plain("Text")})
	return w.Body.String(), w.Header().Get("Content-Security-Policy")
}

func TestABrandStaysTextAndThePolicyStrict(t *testing.T) {
	body, policy := noticeUnder(t, BrandOptions{
		Name: "R&D <b>{{.}}", Contact: "javascript:alert(1)", Color: "#FC0",
		Logo: fileWith(t, `<svg xmlns="http://www.w3.org/2000/svg"/>`), Stylesheet: fileWith(t, "\ufeffh1 > b { color: red }\r\n"),
	})
	for _, want := range []string{"<title>Title · R&amp;D &lt;b&gt;{{.}}</title>", "<bdi>javascript:alert(1)</bdi></footer>", "--button: #ffcc00; --on-button: #000000", `src="data:image/svg`, "}\nh1 > b {"} {
		if !strings.Contains(body, want) {
			t.Errorf("the page lacks %s", want)
		}
	}
	css := regexp.MustCompile(`(?s)<style>(.*)</style>`).FindStringSubmatch(body)[1]
	if !strings.HasPrefix(policy, "default-src 'none'; style-src "+digest(css)+"; img-src data:;") || strings.Contains(css, "\r") {
		t.Errorf("policy: %s", policy)
	}
}

func TestABrandsURLsAreAllowedOneByOne(t *testing.T) {
	body, policy := noticeUnder(t, BrandOptions{Logo: "https://cdn.example/a;b c.png?v=1", Stylesheet: "https://cdn.example/s.css", Contact: "help@example.com"})
	if !strings.Contains(policy, "' https://cdn.example/s.css; img-src data: https://cdn.example/a%3Bb%20c.png;") {
		t.Errorf("policy: %s", policy)
	}
	if !strings.Contains(body, `<link rel="stylesheet" href="https://cdn.example/s.css">`) || !strings.Contains(body, `href="mailto:help@example.com"`) {
		t.Errorf("page: %s", body)
	}
}

func TestABadBrandNamesTheCause(t *testing.T) {
	for want, o := range map[string]BrandOptions{
		"name: must be one line":    {Name: "a\r\nBcc: b"},
		"contact: must be one line": {Contact: strings.Repeat("x", 201)},
		"is not a colour":           {Color: "red; } *{"},
		"logo: open":                {Logo: filepath.Join(t.TempDir(), "missing")},
		"is not a PNG":              {Logo: fileWith(t, "words")},
		"larger than 64 KiB":        {Logo: fileWith(t, strings.Repeat("x", maxAsset+1))},
		"a plain https URL":         {Logo: "http://cdn.example/a.png"},
		"must be a file":            {Stylesheet: "https://*.example/a.css"},
		"would end the style":       {Stylesheet: fileWith(t, "</STYLE><script>")},
		"is not text":               {Stylesheet: fileWith(t, gap)},
	} {
		if _, err := LoadBrand(o); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestEveryColourGivesReadableLinks(t *testing.T) {
	for n := range 6 * 6 * 6 {
		c := color{byte(n % 6 * 51), byte(n / 6 % 6 * 51), byte(n / 36 * 51)}
		if light, dark := c.readableOn(lightBack, black), c.readableOn(darkBack, white); light.contrast(lightBack) < readable || dark.contrast(darkBack) < readable {
			t.Errorf("%s gives %s and %s", c, light, dark)
		}
	}
	if got := (color{0x76, 0x76, 0x76}).contrast(white); got < 4.53 || got > 4.55 {
		t.Errorf("#767676 on white is known to be 4.54, got %f", got)
	}
}

func TestAMarkedTextIsEscaped(t *testing.T) {
	got, err := mark("link", "a & <b> c", "javascript:x")
	if want := template.HTML(`a &amp; <a href="#ZgotmplZ">b</a> c`); got != want || err != nil {
		t.Errorf("got %s, %v", got, err)
	}
}
