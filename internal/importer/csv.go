package importer

import (
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
)

func newCSVReader(text string, delimiter rune) *csv.Reader {
	r := csv.NewReader(strings.NewReader(text))
	r.Comma = delimiter
	r.FieldsPerRecord = -1
	r.ReuseRecord = true
	r.TrimLeadingSpace = delimiter != '\t' // it would swallow empty cells between tabs
	return r
}

// headerDelimiter returns the delimiter that makes line a header. A misspelt
// header counts as one, so that its error can name the column.
func headerDelimiter(line, candidates string) (rune, bool) {
	for _, delimiter := range candidates {
		cells, err := newCSVReader(line, delimiter).Read()
		if err != nil {
			continue
		}
		has := func(f field) bool {
			return slices.ContainsFunc(cells, func(cell string) bool {
				return fieldNamed(cell) == f || entraField(cell) == f || misspelt(canonical(cell), f)
			})
		}
		if has(fieldUser) && (has(fieldSecret) || has(fieldEmail)) {
			return delimiter, true
		}
	}
	return 0, false
}

// readCSV reads text, which starts with the header, on line first of the file.
func readCSV(text string, first int, delimiter rune, l *list) error {
	l.Format = "CSV"
	reader := newCSVReader(text, delimiter)
	var header []string
	var columns []column
	for {
		cells, err := reader.Read()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return quoteError(err, first)
		}
		line, _ := reader.FieldPos(0)
		line += first - 1
		unfinished := len(cells) < len(header) && reader.InputOffset() == int64(len(text)) && !strings.HasSuffix(text, "\n")
		cells = tidy(cells)
		switch {
		case header == nil:
			header = slices.Clone(cells)
			if columns, err = headerLayout(header); err != nil {
				return atLine(line, err)
			}
			if slices.ContainsFunc(columns, func(c column) bool { return c.entra }) {
				l.Format = "Entra's or Token2's CSV"
			}
		case len(cells) == 0, len(cells) == 1 && isComment(cells[0]), slices.EqualFunc(cells, header, strings.EqualFold):
			// An empty row, a comment, or the header again where two files were joined.
		case unfinished:
			return atLine(line, errors.New("the last row has too few cells and no line end, so the file may be cut short; if it is whole, end it with a new line"))
		default:
			if err := checkRow(cells, header, columns); err != nil {
				return atLine(line, err)
			}
			r, err := l.newRecord(line, columns, cells)
			if err != nil {
				return atLine(line, err)
			}
			if err := l.add(line, r); err != nil {
				return err
			}
		}
	}
}

func quoteError(err error, first int) error {
	var parse *csv.ParseError
	if !errors.As(err, &parse) {
		return err
	}
	return atLine(parse.StartLine+first-1, errors.New(`a quote is unclosed or out of place; quote the whole cell, and write " inside it as ""`))
}

// tidy trims each cell and drops the empty ones at the end.
func tidy(cells []string) []string {
	end := 0
	for i, cell := range cells {
		if cells[i] = trim(cell); cells[i] != "" {
			end = i + 1
		}
	}
	return cells[:end]
}

func headerLayout(header []string) ([]column, error) {
	columns, err := layout(header, "column")
	if err != nil || slices.ContainsFunc(columns, func(c column) bool { return c.field == fieldSecret }) {
		return columns, err
	}
	for i, c := range columns {
		if c.field == ignored && c.validity == otherColumn && header[i] != "" {
			return nil, fmt.Errorf("there is no secret column, and column %d is unknown; name it secret, or add an empty one", i+1)
		}
	}
	return columns, nil
}

func checkRow(cells, header []string, columns []column) error {
	if isComment(cells[0]) && columns[0].field != ignored {
		return errors.New("the row starts with #, which may be a comment or part of a name; remove the row or the #")
	}
	for i, cell := range cells {
		if cell != "" && (i >= len(header) || header[i] == "") {
			return fmt.Errorf("column %d has a value but no header; name the column, or quote a cell that has the separator in it", i+1)
		}
		// Two stray quotes in a column of notes would hide the rows between them.
		if _, below, ok := strings.Cut(cell, "\n"); ok && slices.ContainsFunc(strings.Split(below, "\n"), holdsSecret) {
			return fmt.Errorf("the quote that opens column %d runs on over other rows; close it", i+1)
		}
	}
	return nil
}
