package floor

import (
	"context"
	"errors"
	"net/http"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

func aborts(wait func()) (aborted bool) {
	defer func() {
		err, _ := recover().(error)
		aborted = errors.Is(err, http.ErrAbortHandler)
	}()
	wait()
	return false
}

func TestPastTheBoundARequestIsAbortedNotAnsweredEarly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var f Floor
		for range 2 { // the places come back
			until := time.Now().Add(time.Second)
			wait := func() { f.Wait(t.Context(), until) }
			var waiters sync.WaitGroup
			for range Most {
				waiters.Go(func() {
					if aborts(wait) || !time.Now().Equal(until) {
						t.Errorf("a waiter left %s early", time.Until(until))
					}
				})
			}
			synctest.Wait()
			if !aborts(wait) {
				t.Error("one past the bound was held")
			}
			if aborts(func() { f.Wait(t.Context(), time.Now()) }) {
				t.Error("one with nothing to wait for was aborted")
			}
			waiters.Wait()
		}
	})
}

func TestAClientThatGoesGetsNoEarlyAnswer(t *testing.T) {
	var f Floor
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if !aborts(func() { f.Wait(ctx, time.Now().Add(time.Hour)) }) || f.waiting.Load() != 0 {
		t.Errorf("it was answered, or kept its place: %d waiting", f.waiting.Load())
	}
}
