package importer

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"
	xunicode "golang.org/x/text/encoding/unicode"
)

const byteOrderMark = "\ufeff"

// pasted matches what a copy from a terminal or a chat brings along: colour codes, and the fences round a block of code.
var pasted = regexp.MustCompile("\x1b\\[[0-9;]*m|(?m)^```\\w*$")

// decode returns data as UTF-8 with LF line ends, and whether Windows-1252 was assumed.
func decode(data []byte) (text string, guessed bool, err error) {
	starts := func(prefix string) bool { return bytes.HasPrefix(data, []byte(prefix)) }
	switch {
	case starts("PK\x03\x04"), starts("\xd0\xcf\x11\xe0"), starts("\x1f\x8b"):
		return "", false, errors.New("this is a workbook or an archive, not text; save the list as CSV")
	case starts("\xff\xfe\x00\x00"), starts("\x00\x00\xfe\xff"):
		return "", false, errors.New("the file is UTF-32; save it as UTF-8")
	}
	if order, ok := utf16Order(data); ok {
		if data, err = xunicode.UTF16(order, xunicode.IgnoreBOM).NewDecoder().Bytes(data); err != nil {
			return "", false, fmt.Errorf("reading UTF-16: %w", err)
		}
		if i := bytes.IndexRune(data, utf8.RuneError); i >= 0 {
			return "", false, atLine(lineAt(unixLines(string(data[:i]))), errors.New("broken UTF-16: the file is cut short or mixes encodings"))
		}
	}
	text = unixLines(string(data))
	if i := strings.IndexByte(text, 0); i >= 0 {
		return "", false, atLine(lineAt(text[:i]), errors.New("a NUL byte: the file is not text, or it mixes encodings; save it as UTF-8"))
	}
	if guessed = !utf8.ValidString(text); guessed {
		if text, err = fromWindows1252(text); err != nil {
			return "", false, err
		}
	}
	if strings.ContainsAny(text, "\x1b`") {
		text = pasted.ReplaceAllString(text, "")
	}
	// Joined files have a mark at the start of each part, and DOS tools end with Ctrl-Z.
	return strings.TrimSuffix(strings.ReplaceAll(text, byteOrderMark, ""), "\x1a"), guessed, nil
}

// utf16Order recognises UTF-16 by its mark, or by the zero half of each ASCII character.
func utf16Order(data []byte) (xunicode.Endianness, bool) {
	head := data[:min(len(data), 4096)]
	var zeros [2]int
	for i, b := range head {
		if b == 0 {
			zeros[i%2]++
		}
	}
	mostly := func(half int) bool { return zeros[half] > len(head)/8 && zeros[half] > 8*zeros[1-half] }
	switch {
	case bytes.HasPrefix(head, []byte("\xfe\xff")):
		return xunicode.BigEndian, true
	case bytes.HasPrefix(head, []byte("\xff\xfe")), mostly(1):
		return xunicode.LittleEndian, true
	default:
		return xunicode.BigEndian, mostly(0)
	}
}

// fromWindows1252 converts text that is not valid UTF-8, unless part of it is.
func fromWindows1252(text string) (string, error) {
	legacy, modern := -1, -1
	for i := 0; i < len(text) && (legacy < 0 || modern < 0); {
		r, size := utf8.DecodeRuneInString(text[i:])
		if size > 1 && modern < 0 {
			modern = i
		} else if size == 1 && r == utf8.RuneError && legacy < 0 {
			legacy = i
		}
		i += size
	}
	if modern >= 0 {
		return "", atLine(lineAt(text[:legacy]),
			fmt.Errorf("mixed encodings: this is not UTF-8, but line %d has UTF-8; save the whole file as UTF-8", lineAt(text[:modern])))
	}
	return charmap.Windows1252.NewDecoder().String(text)
}

// plausibleWestern catches the usual look of another code page read as
// Windows-1252: symbols for letters, capitals inside a word, or nothing but accents.
func plausibleWestern(name string) bool {
	run, previous := 0, ' '
	for _, r := range name {
		run++
		switch {
		case r < utf8.RuneSelf || strings.ContainsRune("\u00a0’–·", r):
			run = 0
		case !unicode.IsLetter(r), r == 'ƒ', run > 3, unicode.IsUpper(r) && unicode.IsLower(previous):
			return false
		}
		previous = r
	}
	return true
}

// garbled reports whether name is UTF-8 that was once read as Windows-1252, as in "JosÃ©".
func garbled(name string) bool {
	if !strings.ContainsAny(name, "ÂÃÄÅÐÑâ") {
		return false
	}
	original, err := charmap.Windows1252.NewEncoder().String(name)
	return err == nil && utf8.ValidString(original)
}

func unixLines(text string) string {
	return strings.ReplaceAll(strings.ReplaceAll(text, "\r\n", "\n"), "\r", "\n")
}

// lineAt returns the number of the line on which the text before a place ends.
func lineAt(before string) int {
	return strings.Count(before, "\n") + 1
}

// isBlank includes what pasting from a web page leaves behind.
func isBlank(r rune) bool {
	return unicode.IsSpace(r) || r == '\u200b' || r == '\u200e' || r == '\u200f' || r == '\u2060'
}

func trim(s string) string {
	return strings.TrimFunc(s, isBlank)
}

// plainSpaces undoes the non-breaking spaces of a copy from a web page.
func plainSpaces(s string) string {
	return strings.ReplaceAll(s, "\u00a0", " ")
}
