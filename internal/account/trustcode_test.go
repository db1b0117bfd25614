package account

import (
	"fmt"
	"testing"
)

func TestTrustCodesExpireAndBoundMail(t *testing.T) {
	const now = 2_000_000_000_000
	life := TrustCodeLife.Milliseconds()
	a := &Account{Email: "alice@example.com"}
	mailed := 0
	for ; a.CanMailTrustCode(now); mailed++ {
		a.AddTrustCode(TrustCode{Code{fmt.Sprint("mailed", mailed), now + life}, now}, now)
	}
	for i := range 50 {
		a.AddTrustCode(TrustCode{Code: Code{fmt.Sprint("given", i), now + life}}, now)
	}
	for what, holds := range map[string]bool{
		"three are mailed":               mailed == 3,
		"the list is bounded":            len(a.TrustCodes) == 13,
		"the first mailed code stays":    a.FindTrustCode("mailed0", now+life-1) >= 0,
		"the latest given code stays":    a.FindTrustCode("given49", now) >= 0,
		"a code expires":                 a.FindTrustCode("mailed0", now+life) < 0,
		"no more mail within the day":    !a.CanMailTrustCode(now + life - 1),
		"more mail the next day":         a.CanMailTrustCode(now + life),
		"mail after the clock goes back": a.CanMailTrustCode(now - 100*life),
	} {
		if !holds {
			t.Error("not so:", what)
		}
	}
}
