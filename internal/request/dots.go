package request

import (
	"strings"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"
)

// HasDots reports whether some app might find a "." or ".." segment in a path that has been decoded once.
// Apps differ on whether and how they resolve those, so nobody can say which route such a path leads to.
func HasDots(path string) bool {
	const mostDecodings = 3
	if !utf8.ValidString(path) {
		path = overlong.Replace(path)
	}
	for range mostDecodings {
		path = norm.NFKC.String(path)
		if hasDotSegment(path) {
			return true
		}
		decoded := unescape(path)
		if decoded == path {
			break
		}
		path = decoded
	}
	return false
}

// AfterHost gives what is left of a path such as //x/admin for an app that parses it as a URL, and so takes x
// for a host. Node's URL and PHP's parse_url do. It gives "" for any other path.
func AfterHost(path string) string {
	const slashes = `/\`
	if len(path) < 2 || path[1] != '/' && path[1] != '\\' {
		return ""
	}
	rest := strings.TrimLeft(path, slashes)
	if end := strings.IndexAny(rest, slashes); end >= 0 {
		return "/" + rest[end+1:]
	}
	return "/"
}

// hasDotSegment ends a segment where Windows, Java or C would, and skips the blanks that URL parsers drop.
func hasDotSegment(path string) bool {
	dots, other := 0, false
	for i := range len(path) + 1 {
		c := byte('/')
		if i < len(path) {
			c = path[i]
		}
		switch c {
		case '.':
			dots++
		case ' ', '\t', '\r', '\n':
		case '/', '\\', ';', '?', '#', 0:
			if !other && (dots == 1 || dots == 2) {
				return true
			}
			dots, other = 0, c != '/' && c != '\\'
		default:
			other = true
		}
	}
	return false
}

var escapes = strings.NewReplacer(
	"%25", "%", "%2e", ".", "%2f", "/", "%5c", `\`, "%3b", ";", "%3f", "?", "%23", "#",
	"%00", "\x00", "%20", " ", "%09", "\t", "%0a", "\n", "%0d", "\r",
	"%u002e", ".", "%u002f", "/", "%u005c", `\`, "%u2215", "/", "%u2216", `\`,
)

// overlong is UTF-8 that is longer than need be, which lax decoders take.
var overlong = strings.NewReplacer("\xc0\xae", ".", "\xc0\xaf", "/", "\xc1\x9c", `\`, "\xe0\x80\xae", ".", "\xe0\x80\xaf", "/")

// unescape decodes only what matters here, so that a bad escape elsewhere hides nothing.
func unescape(path string) string {
	if !strings.Contains(path, "%") {
		return path
	}
	return escapes.Replace(strings.ToLower(path))
}
