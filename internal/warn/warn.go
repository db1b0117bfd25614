// Package warn tells the operator, once, where a configuration protects less than it seems to.
package warn

import (
	"fmt"
	"slices"
	"strings"
	"sync"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
)

// Warning is a problem and what to do about it.
type Warning struct {
	Problem string `json:"problem"`
	Fix     string `json:"fix"`
}

// Finding is a warning that has been given.
type Finding struct {
	Warning
	// Site is "" for one that is about an option, or the whole configuration.
	Site string `json:"site,omitempty"`
	// About has the log line's other fields, as in "realm wiki".
	About string `json:"about,omitempty"`
}

// Log holds the warnings of one configuration.
type Log struct {
	Logger *zap.Logger
	told   sync.Map

	mu       sync.Mutex
	findings []Finding
}

// Once logs a warning once for each subject, though Caddy may make several handlers of one line.
func (l *Log) Once(w Warning, subject string, fields ...zap.Field) { l.At("", w, subject, fields...) }

// At is Once for each site. A later Once, as from a request, does not repeat it.
func (l *Log) At(site string, w Warning, subject string, fields ...zap.Field) {
	if _, told := l.told.LoadOrStore([3]string{w.Problem, subject, site}, true); told {
		return
	}
	l.mu.Lock()
	l.findings = append(l.findings, Finding{w, site, inWords(fields)})
	l.mu.Unlock()
	if site != "" {
		l.told.Store([3]string{w.Problem, subject, ""}, true)
		fields = append(fields, zap.String("site", site))
	}
	l.Logger.Warn(w.Problem, append(fields, zap.String("fix", w.Fix))...)
}

// Findings gives the warnings so far.
func (l *Log) Findings() []Finding {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.findings)
}

func inWords(fields []zap.Field) string {
	var words []string
	values := zapcore.NewMapObjectEncoder()
	for _, f := range fields {
		f.AddTo(values)
		words = append(words, f.Key+" "+strings.Trim(fmt.Sprint(values.Fields[f.Key]), "[]"))
	}
	return strings.Join(words, ", ")
}
