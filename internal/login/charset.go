package login

import "strings"

const badCharset = "the charset is not UTF-8, ASCII or Latin-1"

// everyCharset reports whether ok accepts each charset that a Content-Type
// names. Some apps search the text for one, so quoting hides nothing.
func everyCharset(contentType string, ok func(string) bool) bool {
	for {
		rest, found := cutFold(contentType, "charset")
		if !found {
			return true
		}
		contentType = strings.TrimLeftFunc(rest, func(r rune) bool { return r <= ' ' || r > '~' })
		if strings.HasPrefix(contentType, "*") {
			return false // the extended form can spell any name
		}
		if value, assigned := strings.CutPrefix(contentType, "="); assigned {
			value, _, _ = strings.Cut(value, ";")
			if !ok(trimQuotes(trimBlanks(value))) {
				return false
			}
		}
	}
}

// foldCharset appends the letters and digits of name to buf, in lower case.
// It fails for a name that is odd or does not fit.
func foldCharset(buf []byte, name string) ([]byte, bool) {
	if len(name) > cap(buf) || !madeOf(name, "-_") {
		return nil, false
	}
	for i := range len(name) {
		if isAlnum(name[i]) {
			buf = append(buf, lower(name[i]))
		}
	}
	return buf, true
}

// isPlainCharset accepts the charsets that we read.
func isPlainCharset(name string) bool {
	folded, ok := foldCharset(make([]byte, 0, 24), name)
	switch string(folded) {
	case "", "utf8", "ascii", "usascii", "latin1", "iso88591":
		return ok
	}
	return false
}

// isHarmlessCharset accepts the charsets in which printable ASCII cannot spell
// a credential for another name, as it can in UTF-7, EBCDIC or unicode_escape.
func isHarmlessCharset(name string) bool {
	folded, _ := foldCharset(make([]byte, 0, 24), name)
	for _, family := range [...]string{
		"iso8859", "iso2022", "latin", "windows125", "windows874", "windows31j", "cp125",
		"cp437", "cp850", "cp852", "cp866", "cp874", "cp932", "cp936", "cp949", "cp950",
		"mac", "tis620", "shiftjis", "sjis", "euc", "gb", "big5", "koi8", "utf16", "utf32", "binary", "unknown8bit",
	} {
		if hasPrefixFold(folded, family) {
			return true
		}
	}
	return isPlainCharset(name)
}

// keepsASCII accepts the charsets in which a field's name can only be spelled in plain ASCII.
func keepsASCII(name string) bool {
	folded, _ := foldCharset(make([]byte, 0, 24), name)
	hides := hasPrefixFold(folded, "utf16") || hasPrefixFold(folded, "utf32") || hasPrefixFold(folded, "iso2022")
	return !hides && isHarmlessCharset(name)
}
