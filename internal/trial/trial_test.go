package trial

import (
	"net/http"
	"testing"
	"time"
)

func TestATicketServesOneRequestForOneMinute(t *testing.T) {
	var book Book
	start := time.Unix(1_000_000, 0)
	redeems := func(token string, after time.Duration) bool {
		r := &http.Request{Header: http.Header{Header: {token}}}
		return book.Redeem(r, func() time.Time { return start.Add(after) }) != nil && len(r.Header) == 0
	}
	used, late, collected := book.Issue(start), book.Issue(start), book.Issue(start)
	book.Collect(collected)
	if !redeems(used, time.Second) {
		t.Error("a fresh ticket is refused, or stays on the request")
	}
	for what, token := range map[string]string{"used": used, "collected": collected, "made-up": "x", "empty": ""} {
		if redeems(token, time.Second) {
			t.Errorf("a %s ticket is taken", what)
		}
	}
	if redeems(late, life+time.Second) {
		t.Error("an expired ticket is taken")
	}
}
