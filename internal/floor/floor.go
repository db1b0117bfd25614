// Package floor delays rejections, so that their timing does not tell them apart.
package floor

import (
	"context"
	"net/http"
	"sync/atomic"
	"time"
)

// Most is how many rejections may be waiting at once.
const Most = 4096

// Floor holds rejections back. The zero Floor is ready.
type Floor struct{ waiting atomic.Int32 }

// Wait returns at an instant, or when the client has gone. Past the bound it
// aborts the request, since an early answer would be the very signal to hide.
func (f *Floor) Wait(ctx context.Context, until time.Time) {
	wait := time.Until(until)
	if wait <= 0 {
		return
	}
	defer f.waiting.Add(-1)
	if f.waiting.Add(1) > Most {
		panic(http.ErrAbortHandler)
	}
	timer := time.NewTimer(wait)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-ctx.Done():
		// A client that closes only its sending side could still read an answer.
		panic(http.ErrAbortHandler)
	}
}
