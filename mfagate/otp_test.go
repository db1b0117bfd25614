package mfagate

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/caddyauthguard/caddy-authguard/internal/account"
	"github.com/caddyauthguard/caddy-authguard/internal/audit"
)

// The codes are from RFC 4226, appendix D.
func TestRFC4226CodesPassOnceEachInOrder(t *testing.T) {
	c := start(t)
	c.importHOTP("alice")
	for _, code := range strings.Fields("755224 287082 359152 969429 338314 254676 287922 162583 399871 520489") {
		same(t, "amr", list(c.verify(code).ok().AMR), otpAMR)
		c.verify(code).wrong().left(4)
	}
	same(t, "reasons", list(c.logged(audit.MFAFailed, "reason")), strings.TrimSpace(strings.Repeat("replayed ", 10)))
}

// The codes are from RFC 6238, appendix B, and the longer secrets from appendix A.
func TestRFC6238Codes(t *testing.T) {
	digits := strings.Repeat("1234567890", 7)
	for _, row := range []struct {
		at    int64
		codes [3]string
	}{
		{59, [3]string{"94287082", "46119246", "90693936"}},
		{1111111109, [3]string{"07081804", "68084774", "25091201"}},
		{1111111111, [3]string{"14050471", "67062674", "99943326"}},
		{1234567890, [3]string{"89005924", "91819424", "93441116"}},
		{2000000000, [3]string{"69279037", "90698825", "38618901"}},
		{20000000000, [3]string{"65353130", "77737706", "47863826"}},
	} {
		c := start(t)
		c.gate.rules.Skew = 0
		c.now.Store(row.at * 1000)
		for i, algorithm := range []string{"SHA1", "SHA256", "SHA512"} {
			c := c.gate.client(algorithm)
			c.importToken(c.user, account.TOTP, digits[:[]int{20, 32, 64}[i]], account.Token{Digits: 8, Period: 30, Algorithm: algorithm})
			c.verify(row.codes[(i+1)%3]).wrong()
			c.verify(row.codes[i]).ok()
			c.in(otpAMR)
		}
	}
}

func TestHOTPLookAhead(t *testing.T) {
	c := start(t)
	c.importHOTP("alice")
	c.verify(c.counted(lookAhead)).wrong()
	same(t, "counter after a miss", c.account("alice").HOTP.Next, 0)
	c.verify(c.counted(lookAhead - 1)).ok()
	c.verify(c.counted(lookAhead - 2)).wrong()
	c.verify(c.counted(lookAhead)).ok()
}

func TestHOTPResync(t *testing.T) {
	c := start(t)
	c.importHOTP("alice")
	c.gate.rules.Rule.Failures = 20
	c.verify(c.counted(40)).wrong()
	c.verify(c.counted(42)).wrong()
	c.verify(miss).wrong()
	c.verify(c.counted(43)).wrong()
	c.verify(c.counted(44)).ok()
	c.verify(c.counted(44)).wrong()

	c.verify(c.counted(80) + c.counted(82)).wrong()
	c.verify(c.counted(80) + " " + c.counted(81)).ok()
	c.verify(c.counted(80) + c.counted(81)).wrong()

	c.verify(c.counted(82 + resyncAhead)).wrong()
	c.verify(c.counted(83 + resyncAhead)).wrong()
	c.verify(c.counted(82)).ok()
}

func TestTOTPStepPassesOnceAndNoEarlierOneAfterIt(t *testing.T) {
	c := start(t)
	c.importTOTP("alice")
	code := func(steps time.Duration) string { return c.codeOf(encodeSecret([]byte(rfcSecret)), steps*step) }
	c.verify(code(-2)).wrong()
	c.verify(code(2)).wrong()
	c.verify(code(-1)).ok()
	c.verify(code(1)).ok()
	c.verify(code(1)).wrong().says("already been used")
	c.verify(code(0)).wrong()
	c.wait(-2 * step)
	c.verify(code(0)).wrong()
	same(t, "reasons", list(c.logged(audit.MFAFailed, "reason")), "wrong_code wrong_code replayed replayed replayed")
}

func TestConfirmingCodeIsSpent(t *testing.T) {
	c := start(t)
	secret, _ := c.enrol(nil)
	c.stranger().verify(c.codeOf(secret, 0)).wrong()
	c.stranger().verify(c.freshOf(secret)).ok()
}

func TestOneOfManyParallelRequestsPasses(t *testing.T) {
	for _, failures := range []int{5, 90} { // at 90 the lock does not thin them out
		c := start(t)
		c.gate.rules.Rule.Failures = failures
		recovery := c.recoveryCodes()
		c.importHOTP("alice")
		for _, code := range []string{c.fresh(), c.counted(0), recovery[0]} {
			c.edit("alice", (*account.Account).Unlock)
			same(t, "passes", c.parallel(50, "verify", fields{"code": code})[http.StatusOK], 1)
		}
	}
}

func TestEverySpellingPassesAndNoneIsNew(t *testing.T) {
	shift := func(from, to, by rune) func(string) string {
		return func(code string) string {
			return strings.Map(func(r rune) rune {
				if r >= from && r <= to {
					return r + by
				}
				return r
			}, code)
		}
	}
	spellings := []func(string) string{
		strings.ToUpper,
		func(code string) string { return " " + code[:3] + " " + code[3:] + "\r\n" },
		func(code string) string { return code[:2] + "-" + code[2:4] + "–" + code[4:] },
		func(code string) string { return "\u200e" + code[:3] + "\u00a0\u3000" + code[3:] + "\u200b" },
		strings.NewReplacer("-", "", "0", "O", "1", "l").Replace,
		shift('!', '~', '！'-'!'),
		shift('0', '9', '٠'-'0'),
	}
	c := start(t)
	c.gate.rules.Rule.Failures = 20
	recovery := c.recoveryCodes()
	for i, first := range spellings {
		for _, code := range []string{c.fresh(), recovery[i]} {
			c.verify(first(code)).ok()
			for _, again := range spellings {
				c.verify(again(code)).wrong().says("already been used")
			}
		}
	}
}

func TestRecoveryCodesPassOnceEach(t *testing.T) {
	c := start(t)
	_, codes := c.enrol(nil)
	same(t, "codes", len(codes), 10)
	for i, code := range codes {
		same(t, "stored readably", strings.Contains(list(c.account("alice").Recovery), account.Normalize(code)), false)
		c.verify(code).ok()
		c.in("pwd mfa recovery")
		c.verify(code).wrong()
		same(t, "left", *c.get("account").RecoveryCodesLeft, 9-i)
	}
	same(t, "audited", len(c.logged(audit.RecoveryUsed, "user")), 10)
}

func TestRenewingVoidsTheOldRecoveryCodes(t *testing.T) {
	c := start(t)
	secret, old := c.enrol(nil)
	c.stranger().post("recovery", fields{"code": old[0]}).denied("mfa_required")
	c.post("recovery", nil).is(http.StatusBadRequest, "code_required")
	renewed := c.post("recovery", fields{"code": c.freshOf(secret)}).ok().RecoveryCodes
	c.verify(old[1]).wrong()
	c.verify(renewed[1]).ok()
}
