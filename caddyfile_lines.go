package authguard

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
)

var (
	errTooFew  = errors.New("an argument is missing")
	errTooMany = errors.New("there are too many arguments")
)

// parser reads Caddyfile blocks. It runs the JSON's own check after each line,
// so that the two cannot disagree and an error names the line at fault.
type parser struct {
	d     *caddyfile.Dispenser
	check func() error
}

type option struct {
	usage   string
	repeats bool
	parse   func(args []string) error
}

const once, many = false, true

type options map[string]option

func (o options) with(more options) options {
	maps.Copy(o, more)
	return o
}

// placedError already names its file and line.
type placedError struct{ error }

func errorAt(t caddyfile.Token, err error) error {
	return placedError{fmt.Errorf("%w, at %s:%d", err, t.File, t.Line)}
}

func (p parser) block(known options) error {
	seen := map[string]bool{}
	for nesting := p.d.Nesting(); p.d.NextBlock(nesting); {
		head := p.d.Token()
		o, ok := known[head.Text]
		switch {
		case head.Text == "{":
			return errorAt(head, errors.New("this line takes no block; remove the braces"))
		case !ok:
			return errorAt(head, fmt.Errorf("there is no option %q here; the options are %s", head.Text, strings.Join(slices.Sorted(maps.Keys(known)), ", ")))
		case seen[head.Text] && !o.repeats:
			return errorAt(head, fmt.Errorf("%s comes twice; keep one line", head.Text))
		}
		seen[head.Text] = true
		err := o.parse(p.d.RemainingArgs())
		if err == nil {
			err = p.check()
		}
		if errors.As(err, new(placedError)) {
			return err
		} else if err != nil {
			return errorAt(head, fmt.Errorf("%w; write `%s`", err, o.usage))
		}
	}
	return nil
}

// field reads one argument.
type field func(text string) error

func fields(all ...field) func(args []string) error {
	return func(args []string) error {
		if len(args) < len(all) {
			return errTooFew
		} else if len(args) > len(all) {
			return errTooMany
		}
		for i, read := range all {
			if err := read(args[i]); err != nil {
				return err
			}
		}
		return nil
	}
}

func flag(to *bool) func(args []string) error {
	return func(args []string) error {
		*to = true
		return fields()(args)
	}
}

func words(to *[]string) func(args []string) error {
	return func(args []string) error {
		if *to = args; len(args) == 0 || slices.Contains(args, "") {
			return errTooFew
		}
		return nil
	}
}

func word(to *string) field {
	return func(text string) error {
		if *to = text; text == "" {
			return errors.New("an argument is empty")
		}
		return nil
	}
}

func another(list *[]string) field {
	return func(text string) error {
		*list = append(*list, text)
		return nil
	}
}

func number(to *int) field {
	return func(text string) (err error) {
		if *to, err = strconv.Atoi(text); err != nil {
			return fmt.Errorf("%q is not a whole number", text)
		}
		return nil
	}
}

// positive keeps out zero, which in JSON means the default.
func positive(to *int) field {
	return func(text string) error {
		if number(to)(text) != nil || *to < 1 {
			return fmt.Errorf("%q is not a whole number above zero", text)
		}
		return nil
	}
}

func duration(to *caddy.Duration) field {
	return func(text string) error {
		d, err := caddy.ParseDuration(text)
		if *to = caddy.Duration(d); err != nil || d <= 0 {
			return fmt.Errorf("%q is not a duration above zero, such as 30s, 15m or 30d", text)
		}
		return nil
	}
}

// or lets a keyword stand in for a field.
func or(keyword string, given *bool, otherwise field) field {
	return func(text string) error {
		if *given = text == keyword; *given {
			return nil
		}
		return otherwise(text)
	}
}

func pattern(list *[]namedPattern) func(args []string) error {
	return func(args []string) error {
		var p namedPattern
		err := fields(word(&p.Name), word(&p.Pattern))(args)
		*list = append(*list, p)
		return err
	}
}

func statuses(list *[]int) func(args []string) error {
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
