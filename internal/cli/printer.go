package cli

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"
	"unicode/utf16"
)

// printer escapes all that it prints, since clients choose the names. It keeps the first error.
type printer struct {
	w   io.Writer
	err error
}

// escape spells out each character that a terminal would obey or not show, in the notation of JSON.
func escape(text string) string {
	var b strings.Builder
	for _, r := range text {
		if unicode.IsGraphic(r) {
			b.WriteRune(r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			fmt.Fprintf(&b, `\u%04x`, unit)
		}
	}
	return b.String()
}

func (p *printer) keep(err error) {
	if p.err == nil {
		p.err = err
	}
}

func (p *printer) line(format string, args ...any) {
	_, err := io.WriteString(p.w, escape(fmt.Sprintf(format, args...))+"\n")
	p.keep(err)
}

func (p *printer) json(raw []byte) {
	var indented, escaped bytes.Buffer
	p.keep(json.Indent(&indented, raw, "", "  "))
	for line := range strings.SplitSeq(indented.String(), "\n") {
		escaped.WriteString(escape(line) + "\n")
	}
	_, err := escaped.WriteTo(p.w)
	p.keep(err)
}

// table lines up rows in columns, with a dash for an empty cell.
func (p *printer) table(rows [][]string) {
	var text bytes.Buffer
	columns := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		for i, cell := range row {
			row[i] = cmp.Or(escape(cell), "-")
		}
		_, err := io.WriteString(columns, strings.Join(row, "\t")+"\n")
		p.keep(err)
	}
	p.keep(columns.Flush())
	_, err := text.WriteTo(p.w)
	p.keep(err)
}

func date(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.Local().Format("2006-01-02 15:04:05 MST")
}

// span gives a length of time in its two largest units.
func span(seconds int64) string {
	const minute, hour, day = 60, 60 * 60, 24 * 60 * 60
	switch {
	case seconds >= day:
		return fmt.Sprintf("%dd%dh", seconds/day, seconds%day/hour)
	case seconds >= hour:
		return fmt.Sprintf("%dh%dm", seconds/hour, seconds%hour/minute)
	case seconds >= minute:
		return fmt.Sprintf("%dm%ds", seconds/minute, seconds%minute)
	}
	return fmt.Sprintf("%ds", seconds)
}

func plural(n int, thing string) string {
	if n == 1 {
		return "1 " + thing
	}
	return fmt.Sprintf("%d %ss", n, thing)
}
