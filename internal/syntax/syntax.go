// Package syntax reads Caddyfile blocks from tables of options, so that every error names its line and its fix.
package syntax

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/dustin/go-humanize"
)

// The errors for a wrong number of arguments.
var (
	ErrTooFew  = errors.New("an argument is missing")
	ErrTooMany = errors.New("there are too many arguments")
)

// Parser reads Caddyfile blocks. It runs the JSON's own check after each line,
// so that the two cannot disagree and an error names the line at fault.
type Parser struct {
	*caddyfile.Dispenser
	Check func() error
}

// Option is one kind of line in a block.
type Option struct {
	usage   string
	repeats bool
	// Parse takes the line's arguments.
	Parse func(args []string) error
}

// Once is an option that a block has at most once.
func Once(usage string, parse func(args []string) error) Option { return Option{usage, false, parse} }

// Many is an option that may repeat.
func Many(usage string, parse func(args []string) error) Option { return Option{usage, true, parse} }

// Options is what a block may hold, by name.
type Options map[string]Option

// With adds more options.
func (o Options) With(more Options) Options {
	maps.Copy(o, more)
	return o
}

// placedError already names its file and line.
type placedError struct{ error }

// ErrorAt gives an error the place of a token.
func ErrorAt(t caddyfile.Token, err error) error {
	return placedError{fmt.Errorf("%w, at %s:%d", err, t.File, t.Line)}
}

// Block reads the block that follows, if there is one.
func (p Parser) Block(known Options) error {
	seen := map[string]bool{}
	for nesting := p.Nesting(); p.NextBlock(nesting); {
		head := p.Token()
		o, ok := known[head.Text]
		switch {
		case head.Text == "{":
			return ErrorAt(head, errors.New("this line takes no block; remove the braces"))
		case !ok:
			return ErrorAt(head, fmt.Errorf("there is no option %q here; the options are %s", head.Text, strings.Join(slices.Sorted(maps.Keys(known)), ", ")))
		case seen[head.Text] && !o.repeats:
			return ErrorAt(head, fmt.Errorf("%s comes twice; keep one line", head.Text))
		}
		seen[head.Text] = true
		err := o.Parse(p.RemainingArgs())
		if err == nil {
			err = p.Check()
		}
		if errors.As(err, new(placedError)) {
			return err
		} else if err != nil {
			return ErrorAt(head, fmt.Errorf("%w; write `%s`", err, o.usage))
		}
	}
	return nil
}

// Field reads one argument.
type Field func(text string) error

// Fields reads exactly one argument for each field.
func Fields(all ...Field) func(args []string) error {
	return func(args []string) error {
		if len(args) < len(all) {
			return ErrTooFew
		} else if len(args) > len(all) {
			return ErrTooMany
		}
		for i, read := range all {
			if err := read(args[i]); err != nil {
				return err
			}
		}
		return nil
	}
}

// Flag reads an option that has no arguments.
func Flag(to *bool) func(args []string) error {
	return func(args []string) error {
		*to = true
		return Fields()(args)
	}
}

// Words reads one or more arguments.
func Words(to *[]string) func(args []string) error {
	return func(args []string) error {
		if *to = args; len(args) == 0 || slices.Contains(args, "") {
			return ErrTooFew
		}
		return nil
	}
}

// Word reads text that is not empty.
func Word(to *string) Field {
	return func(text string) error {
		if *to = text; text == "" {
			return errors.New("an argument is empty")
		}
		return nil
	}
}

// Another adds text to a list.
func Another(list *[]string) Field {
	return func(text string) error {
		*list = append(*list, text)
		return nil
	}
}

// Number reads a whole number.
func Number(to *int) Field {
	return func(text string) (err error) {
		if *to, err = strconv.Atoi(text); err != nil {
			return fmt.Errorf("%q is not a whole number", text)
		}
		return nil
	}
}

// Positive keeps out zero, which in JSON means the default.
func Positive(to *int) Field {
	return func(text string) error {
		if Number(to)(text) != nil || *to < 1 {
			return fmt.Errorf("%q is not a whole number above zero", text)
		}
		return nil
	}
}

// Duration reads a duration above zero.
func Duration(to *caddy.Duration) Field {
	return func(text string) error {
		d, err := caddy.ParseDuration(text)
		if *to = caddy.Duration(d); err != nil || d <= 0 {
			return fmt.Errorf("%q is not a duration above zero, such as 30s, 15m or 30d", text)
		}
		return nil
	}
}

// Or lets a keyword stand in for a field.
func Or(keyword string, given *bool, otherwise Field) Field {
	return func(text string) error {
		if *given = text == keyword; *given {
			return nil
		}
		return otherwise(text)
	}
}

// Statuses reads status codes, and classes such as 4xx as 4.
func Statuses(list *[]int) func(args []string) error {
	return func(args []string) error {
		for _, text := range args {
			status, err := strconv.Atoi(strings.TrimSuffix(strings.ToLower(text), "xx"))
			if err != nil || len(text) != 3 || text[0] < '1' {
				return fmt.Errorf("%q is neither a status code nor a class such as 4xx", text)
			}
			*list = append(*list, status)
		}
		return nil
	}
}

// Size reads a number of bytes above zero, such as 64KiB.
func Size(to *int64) Field {
	return func(text string) error {
		size, err := humanize.ParseBytes(text)
		if *to = int64(size); err != nil || *to <= 0 {
			return errors.New("that is not a size above zero")
		}
		return nil
	}
}
