// Package lang translates pages and mail.
//
// A text is written in English where it is used, and is its own key in the
// catalogues, one file a language. A text that a catalogue lacks stays English.
package lang

import (
	"embed"
	"encoding/json"
	"fmt"
	"hash/maphash"
	"io/fs"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"

	"golang.org/x/text/feature/plural"
	"golang.org/x/text/language"
)

// Language is a language that has a catalogue. Nil stands for English.
type Language struct {
	tag       language.Tag
	name      string
	index     int
	catalogue catalogue
}

// catalogue has the translations of each English text.
type catalogue map[string]forms

// forms are a translation's wordings by their CLDR plural category. Most have only "other".
type forms map[string]string

func (f *forms) UnmarshalJSON(data []byte) error {
	var only string
	if json.Unmarshal(data, &only) == nil {
		*f = forms{"other": only}
		return nil
	}
	return json.Unmarshal(data, (*map[string]string)(f))
}

var categories = map[plural.Form]string{
	plural.Zero: "zero", plural.One: "one", plural.Two: "two", plural.Few: "few", plural.Many: "many", plural.Other: "other",
}

//go:embed catalogues/*.json
var files embed.FS

var (
	// English needs no catalogue at run time. Its file is the list that translators start from.
	English = &Language{tag: language.English, name: "en"}
	// All lists the languages, English first.
	All     = load()
	matcher = newMatcher()
)

// load panics on a broken catalogue, since they are part of the program.
func load() []*Language {
	all := []*Language{English}
	paths, _ := fs.Glob(files, "catalogues/*.json") // fails only on a bad pattern
	for _, path := range paths {
		name := strings.TrimSuffix(strings.TrimPrefix(path, "catalogues/"), ".json")
		if name != English.name {
			all = append(all, &Language{tag: language.MustParse(name), name: name, index: len(all), catalogue: read(name)})
		}
	}
	return all
}

func read(name string) (c catalogue) {
	data, err := files.ReadFile("catalogues/" + name + ".json")
	if err == nil {
		err = json.Unmarshal(data, &c)
	}
	if err != nil {
		panic(fmt.Errorf("catalogue %s: %w", name, err))
	}
	return c
}

func newMatcher() language.Matcher {
	var tags []language.Tag
	for _, l := range All {
		tags = append(tags, l.tag)
	}
	return language.NewMatcher(tags)
}

// String gives the BCP 47 tag, such as "pt-BR". Match takes it back.
func (l *Language) String() string { return All[l.Index()].name }

// Index is the language's place in All.
func (l *Language) Index() int {
	if l == nil {
		return 0
	}
	return l.index
}

// Of gives the language that a request asks for.
func Of(r *http.Request) *Language { return Match(r.Header.Get("Accept-Language")) }

// maxAccept bounds the work that a client can ask of the matcher.
const maxAccept = 256

type match struct {
	accept   string
	language *Language
}

// matches keeps recent results, so that a flood of refusals does not pay for matching.
var (
	matches [64]atomic.Pointer[match]
	seed    = maphash.MakeSeed()
)

// Match gives the best language for an Accept-Language value or a single tag, or else English.
func Match(accept string) *Language {
	if len(accept) > maxAccept {
		accept = accept[:max(strings.LastIndexByte(accept[:maxAccept], ','), 0)]
	}
	if accept == "" {
		return English
	}
	slot := &matches[maphash.String(seed, accept)%uint64(len(matches))]
	if m := slot.Load(); m != nil && m.accept == accept {
		return m.language
	}
	best := English
	// One entry that the library does not know would have it drop them all.
	known := slices.DeleteFunc(strings.Split(accept, ","), func(entry string) bool {
		_, _, err := language.ParseAcceptLanguage(entry)
		return err != nil
	})
	wanted, _, _ := language.ParseAcceptLanguage(strings.Join(known, ",")) // failing that, it wants nothing
	if _, index, confidence := matcher.Match(wanted...); confidence != language.No {
		best = All[index]
	}
	slot.Store(&match{accept: strings.Clone(accept), language: best})
	return best
}
