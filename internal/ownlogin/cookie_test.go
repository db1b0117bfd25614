package ownlogin

import (
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/internal/keys"
)

// FuzzSealedCookie holds that only the cookie that was sealed opens, and only under its own realm and name.
func FuzzSealedCookie(f *testing.F) {
	ring, err := keys.New("a secret for the tests")
	if err != nil {
		f.Fatal(err)
	}
	ring.SealWith(ring.Current())
	s, plain := anonymousSeal{ring}, parseSetCookie(` sid = "a b" ; Path=/; HttpOnly`)
	fresh, err := plain.sealed(s, "shop")
	if opened, _ := fresh.open(s, "shop"); err != nil || opened.line() != plain.line() {
		f.Fatalf("a sealed cookie opens as %+v: %v", opened, err)
	}
	// The same cookie, sealed once. Each of the fuzzer's processes would seal it under another nonce.
	sealed := cookie{value: "ag0.Ned-UdaI_-lj0R3f-inEQBfMv5I85uykmDW_v2c4UGuxSyEjy80Gwz7TrW_ePI9V3Y68_hurqzR93RJWbQ"}
	for _, value := range []string{sealed.value, sealed.value[:len(sealed.value)-1], sealed.value + "A", "ag0.", "ag1." + sealed.value[4:], "a b"} {
		f.Add("shop", "sid", value)
	}
	f.Add("wiki", "sid", sealed.value)
	f.Add("shop", "SID", sealed.value)
	f.Fuzz(func(t *testing.T, realm, name, value string) {
		opened, err := cookie{name: name, value: value}.open(s, realm)
		genuine := realm == "shop" && name == "sid" && strings.NewReplacer("\r", "", "\n", "").Replace(value) == sealed.value
		if (err == nil) != genuine || genuine && opened.line() != `sid="a b"; Path=/; HttpOnly` {
			t.Errorf("%s=%s in %s opens as %+v: %v", name, value, realm, opened, err)
		}
	})
}
