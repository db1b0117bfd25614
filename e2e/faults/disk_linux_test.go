package faults

import (
	"bytes"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

// limitFiles makes each write of Caddy's fail past this offset in a file, its log included.
func (s *site) limitFiles(size string) {
	s.t.Helper()
	rig.Need(s.t, "prlimit", "util-linux")
	rig.MustRun(s.t, rig.Command("prlimit", "--pid", strconv.Itoa(s.PID()), "--fsize="+size+":"))
}

// outage is a site whose store is about to fail.
type outage struct {
	*site
	signedIn *rig.Client
	app      *rig.Authenticator
}

func beforeOutage(t *testing.T) outage {
	t.Parallel()
	s := start(t, config{global: unaudited})
	alice := s.as("alice")
	s.guess("before", allowed)
	return outage{s, alice, alice.Enrol("/app")}
}

// holds checks a Caddy whose every write fails.
func (o outage) holds() {
	o.t.Helper()
	guesser := o.as("alice")
	wrong := guesser.Verify("/app", o.app.WrongCode()).Want(http.StatusServiceUnavailable)
	for _, code := range []string{o.app.Code(1), o.app.RecoveryCodes[0]} {
		right := guesser.Verify("/app", code).Want(http.StatusServiceUnavailable)
		right.Header["Date"] = wrong.Header["Date"]
		same(o.t, "the answer to a right code", fmt.Sprint(right.Header, right.Body), fmt.Sprint(wrong.Header, wrong.Body))
	}
	guesser.Get("/app").Want(http.StatusForbidden, "mfa_required")

	bob := o.as("bob")
	offer := bob.Act("/app", "enroll", "step_token", bob.StepToken("/app")).Want(http.StatusOK).JSON()
	tryAct(bob, "confirm", offer.Get("step_token"), rig.NewAuthenticator(o.t, offer.Get("otpauth_url")).Code(0)).Want(http.StatusServiceUnavailable)
	bob.Get("/app").Want(http.StatusForbidden, "enroll_required")

	o.signedIn.Get("/app").Want(http.StatusOK)
	same(o.t, "guesses meanwhile", o.guess("meanwhile", 2*allowed), allowed)
	faults := o.metric("store_errors_total")
	rig.Eventually(o.t, "the counts to fail to be written", func() bool { return o.metric("store_errors_total") > faults })
}

// lostNothing checks a Caddy that has been started again since.
func (o outage) lostNothing() {
	o.t.Helper()
	same(o.t, "guesses at names that were locked", o.guess("before", 1)+o.guess("meanwhile", 1), 0)
	o.signedIn.Get("/app").Want(http.StatusOK)
	o.as("alice").Verify("/app", o.app.Code(1)).Want(http.StatusOK)
}

// recovers checks a Caddy whose disk works again.
func (o outage) recovers() {
	o.t.Helper()
	o.as("alice").Verify("/app", o.app.RecoveryCodes[0]).Want(http.StatusOK)
	o.awaitFlush()
	o.Kill()
	o.Restart()
	o.lostNothing()
}

func TestDiskThatTakesNoWrite(t *testing.T) {
	o := beforeOutage(t)
	o.limitFiles("0")
	o.holds()
	o.limitFiles("unlimited")
	o.recovers()
}

// A file that cannot grow still has free pages, so some writes fail and others do not.
func TestDiskThatFillsUp(t *testing.T) {
	o := beforeOutage(t)
	o.limitFiles(strconv.Itoa(len(o.stored())))
	p := &promises{spent: map[string][]string{}}
	for i := 0; o.metric("store_errors_total") < size(10, 200); i++ {
		atMost(t, "enrolments on a full disk", i, 1000)
		p.enrolAndSpend(o.site, fmt.Sprint("user", i))
	}
	same(t, "guesses meanwhile", o.guess("meanwhile", 2*allowed), allowed)
	o.limitFiles("unlimited")
	o.recovers()
	p.kept(o.site)
}

func TestFileMovedAwayAndBack(t *testing.T) {
	o := beforeOutage(t)
	rig.Must(t, os.Rename(o.file(), o.file()+".away"))
	o.holds()
	rig.Must(t, os.Rename(o.file()+".away", o.file()))
	o.recovers()
}

func TestFolderDeleted(t *testing.T) {
	o := beforeOutage(t)
	rig.Must(t, os.RemoveAll(filepath.Dir(o.file())))
	o.load(config{global: unaudited}, "")
	o.holds()
	o.Restart()
	o.lostNothing()
}

func TestFileReplacedByAnOlderCopy(t *testing.T) {
	o := beforeOutage(t)
	o.awaitFlush()
	o.Stop()
	older := o.stored()
	o.Restart()
	spent := o.app.RecoveryCodes[1]
	o.as("alice").Verify("/app", spent).Want(http.StatusOK)
	rig.Must(t, os.Rename(o.WriteFile("older.db", string(older)), o.file()))
	o.holds()

	// What the message advises.
	backup := filepath.Join(o.Dir, "backup")
	rig.MustRun(t, o.Command("authguard", "backup", backup))
	o.Stop()
	same(t, "the copy is untouched", bytes.Equal(o.stored(), older), true)
	o.Restart()
	rig.MustRun(t, o.Command("authguard", "restore", backup))
	same(t, "guesses at a name that was locked meanwhile", o.guess("meanwhile", 1), 0)
	o.as("alice").Verify("/app", spent).Want(http.StatusForbidden, "invalid_code")
	o.as("alice").Verify("/app", o.app.Code(1)).Want(http.StatusOK)
}

func TestStartWithASpoiledFile(t *testing.T) {
	o := beforeOutage(t)
	o.guess("meanwhile", allowed)
	o.Stop()
	key := strings.TrimSuffix(o.file(), ".db") + ".key"
	good := o.stored()
	for _, c := range []struct {
		file    string
		content []byte
		message string
	}{
		{o.file(), good[:len(good)/4], "cut short"},
		{o.file(), bytes.ReplaceAll(good, []byte("alice"), []byte("alicf")), "checksum is wrong"},
		{o.file(), nil, "the file is empty"},
		{key, []byte("the key of another store"), "wrong secret"},
	} {
		was, err := os.ReadFile(c.file)
		rig.Must(t, err)
		rig.Must(t, os.WriteFile(c.file, c.content, 0o600))
		before := o.stored()
		if output := o.RestartFails(); !strings.Contains(output, c.message) {
			t.Errorf("the output lacks %q:\n%s", c.message, output)
		}
		same(t, "the store is untouched after "+c.message, bytes.Equal(o.stored(), before), true)
		rig.Must(t, os.WriteFile(c.file, was, 0o600))
	}
	o.Restart()
	o.lostNothing()
}
