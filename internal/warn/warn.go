// Package warn tells the operator, once, where a configuration protects less than it seems to.
package warn

import (
	"sync"

	"go.uber.org/zap"
)

// Warning is a problem and what to do about it.
type Warning struct{ Problem, Fix string }

// Log holds the warnings of one configuration.
type Log struct {
	Logger *zap.Logger
	told   sync.Map
}

// Once logs a warning once for each subject, though Caddy may make several handlers of one line.
func (l *Log) Once(w Warning, subject string, fields ...zap.Field) {
	if _, told := l.told.LoadOrStore([2]string{w.Problem, subject}, true); !told {
		l.Logger.Warn(w.Problem, append(fields, zap.String("fix", w.Fix))...)
	}
}
