package importer

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/caddyauthguard/caddy-authguard/internal/mailer"
)

const (
	maxLineBytes  = 64 << 10
	maxTitleLines = 50

	delimiters = ",;\t"
)

// readLines finds where the list starts, below any title, and reads it as CSV or as URIs.
func readLines(text string, l *list) error {
	if start := trim(text); strings.HasPrefix(start, "[") && strings.HasPrefix(trim(start[1:]), "{") {
		return atLine(lineAt(text[:strings.IndexByte(text, '[')]), errJSONShape)
	}
	number := 0
	for line := range strings.Lines(text) {
		if number++; len(line) > maxLineBytes {
			return atLine(number, fmt.Errorf("the line is longer than %d KiB", maxLineBytes>>10))
		}
	}

	candidates, rest := delimiters, text
	var titles []int
	var nameless int
	number = 0
	for line := range strings.Lines(text) {
		number++
		here := rest
		rest = rest[len(line):]
		if declared, ok := declaredDelimiter(line); ok {
			candidates = declared + delimiters
			continue
		}
		if unwrap(line) == "" {
			continue
		}
		if isURI(unwrap(line)) {
			return readURIs(here, number, l)
		}
		if delimiter, ok := headerDelimiter(line, candidates); ok {
			return readCSV(here, number, delimiter, l)
		}
		if start := trim(line); start == "{" || strings.HasPrefix(start, `{"`) {
			return atLine(number, errors.New("JSON must start the file; remove the text above it"))
		}
		if isComment(line) {
			l.noteComment(number, line)
		} else if isNamelessHeader(line) {
			nameless = number
		}
		if holdsToken(line) && nameless != 0 {
			return atLine(nameless, errors.New("this CSV names no user, as when it comes from a token's vendor; add a column user, with the name that each one signs in with"))
		}
		if holdsToken(line) {
			return noHeader(titles, number)
		}
		if titles = append(titles, number); len(titles) > maxTitleLines {
			break
		}
	}
	if len(titles) == 0 {
		return nil
	}
	return noHeader(nil, titles[0])
}

func noHeader(titles []int, line int) error {
	if len(titles) > 0 {
		return atLine(line, fmt.Errorf("this looks like a token, but line %d is not a header with the columns user and secret", titles[len(titles)-1]))
	}
	return atLine(line, errors.New("expected a header with the columns user and secret (separated by comma, semicolon or tab), an otpauth:// URI, or another format that `caddy authguard import --help` lists"))
}

// isNamelessHeader finds the header of a list of serial numbers and secrets.
func isNamelessHeader(line string) bool {
	has := func(part string) bool { return strings.Contains(strings.ToLower(line), part) }
	return len(roughCells(line)) > 1 && has("serial") && (has("secret") || has("seed") || has("key"))
}

// declaredDelimiter reads Excel's "sep=;" line.
func declaredDelimiter(line string) (string, bool) {
	rest, ok := strings.CutPrefix(strings.ToLower(strings.TrimPrefix(line, `"`)), "sep=")
	if !ok || rest == "" || !strings.Contains(delimiters+"|", rest[:1]) || unwrap(rest[1:]) != "" {
		return "", false
	}
	return rest[:1], true
}

// holdsToken keeps a token above the header, or a mistyped first URI, from being skipped as a title.
func holdsToken(line string) bool {
	if isComment(line) {
		return false
	}
	cells := roughCells(line)
	return holdsSecret(line) || len(cells) > 1 && slices.ContainsFunc(cells, mailer.ValidAddress)
}

func holdsSecret(line string) bool {
	return strings.Contains(strings.ToLower(line), "secret=") || slices.ContainsFunc(roughCells(line), looksRandom)
}

// roughCells splits a line whose delimiter is not known.
func roughCells(line string) []string {
	cells := strings.FieldsFunc(trim(line), func(r rune) bool { return strings.ContainsRune(delimiters, r) })
	for i, cell := range cells {
		cells[i] = unwrap(cell)
	}
	return cells
}

func isComment(line string) bool {
	return strings.HasPrefix(unwrap(line), "#")
}

// unwrap strips the quotes and empty cells that a spreadsheet puts round a lone value.
func unwrap(line string) string {
	return strings.TrimFunc(line, func(r rune) bool { return isBlank(r) || r == '"' || r == ',' || r == ';' })
}
