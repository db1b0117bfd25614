package request

import (
	"strings"

	"golang.org/x/text/unicode/norm"
)

// HasDots reports whether some app might find a "." or ".." segment in a path that has been decoded once.
// Apps differ on whether and how they resolve those, so nobody can say which route such a path leads to.
func HasDots(path string) bool {
	const mostDecodings = 3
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

var escapes = strings.NewReplacer("%25", "%", "%2e", ".", "%2f", "/", "%5c", `\`, "%3b", ";", "%u002e", ".")

// unescape decodes only what matters here, so that a bad escape elsewhere hides nothing.
func unescape(path string) string {
	if !strings.Contains(path, "%") {
		return path
	}
	return escapes.Replace(strings.ToLower(path))
}
