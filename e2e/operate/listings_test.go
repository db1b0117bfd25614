package operate_test

import "testing"

func TestUsersTellsLockedAndClaimableFromActive(t *testing.T) {
	t.Parallel()
	s := start(t, site{})
	for _, name := range []string{"alice", "bob", "carol", "dave"} {
		s.as(name).Enrol("/")
	}
	s.guess("bob", "192.0.2.1", 5)
	for range 5 {
		s.as("carol").Verify("/", "000000")
	}
	s.Operate("reset", "dave")
	s.Operate("invite", "erin")
	matches(t, s.Operate("users"), " active totp 10 alice$", " locked totp 10 bob$", " locked totp 10 carol$", " claimable - 0 dave$", " pending,claimable - 0 erin$")
	matches(t, s.Operate("users", "dave"), "^State: claimable")
	for state, total := range map[string]int{"active": 4, "pending": 1, "locked": 2, "claimable": 2} {
		if got := s.json("users", "--state", state).Int("total"); got != total {
			t.Errorf("%d accounts are %s, want %d", got, state, total)
		}
	}
	if bob := s.json("users", "bob"); bob.Get("state") != "active" || bob.Get("locked") != "true" {
		t.Errorf("bob is %v", bob)
	}
	s.Reload(site{gate: "enroll invite"}.String())
	lacks(t, s.Operate("users"), "claimable")
}

func TestRemovingAMistypedInvitation(t *testing.T) {
	t.Parallel()
	s := start(t, site{gate: "enroll invite"})
	code, bob := s.json("invite", "bob").Get("code"), s.as("bob")
	matches(t, s.Operate("remove", "Bob"), "Removed bob")
	s.WaitLog("account_changed", "reason", "removed", "user", "bob")
	s.OperateFails("unknown user", "remove", "bob")
	s.Restart()
	matches(t, s.Operate("users")+s.Operate("status"), "^No accounts", "healthy", "^Accounts: 0,")
	bob.Act("/", "enroll", "step_token", bob.StepToken("/"), "invite", code).Want(403, "invalid_invite")

	bob.Enrol("/", "invite", s.json("invite", "bob").Get("code"))
	s.Operate("suspend", "carol", "--new")
	s.OperateFails("is enrolled", "remove", "bob")
	s.OperateFails("is suspended", "remove", "carol")
	matches(t, s.Operate("users"), "bob$", "carol$")
}

func TestTop(t *testing.T) {
	t.Parallel()
	s := start(t, site{})
	matches(t, s.Operate("top"), "^No failures")
	phone := s.as("bob").Enrol("/")
	s.guess("alice", "192.0.2.1", 5)
	s.guess("bob", "192.0.2.1", 1)
	s.guess("bob", "2001:db8::1", 2)
	s.as("bob").From("192.0.2.9").Verify("/", phone.WrongCode()).Want(403)
	s.guess("carol", "192.0.2.2", 1)
	matches(t, s.Operate("top"), `USER\n5 .* default alice\n4 .* default bob\n1 .* default \(no account`,
		`ADDRESS\n6 .* default 192.0.2.1\n2 .* default 2001:db8::/64\n1 `)
	lacks(t, s.Operate("top", "--limit", "1", "--json"), "bob", "2001")
	s.AdminClient().Get("/authguard/top?realm=nowhere").Want(404, "unknown realm")
}
