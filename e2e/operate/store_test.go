package operate_test

import (
	"os"
	"path/filepath"
	"testing"

	"go.etcd.io/bbolt"

	"github.com/caddyauthguard/caddy-authguard/e2e/internal/rig"
)

func TestChangeOfSecret(t *testing.T) {
	t.Parallel()
	s := start(t, site{})
	alice := s.as("alice")
	alice.Enrol("/")
	s.Operate("import", s.WriteFile("tokens.csv", "user,secret,type\nbob,"+tokenSecret+",hotp\n"))
	counter, id := uint64(0), s.json("status").Get("secret_id")
	works := func() {
		t.Helper()
		alice.Get("/").Want(200, "the app")
		s.as("bob").Verify("/", hotpCode(t, tokenSecret, counter)).Want(200)
		counter++
	}
	moveTo := func(secrets ...string) {
		t.Helper()
		s.Reload(site{app: quoted(secrets...)}.String())
		works()
		rig.Eventually(t, "the older secret to be needless", func() bool {
			return s.AdminClient().Get("/authguard/status").JSON().Get("older_secret_needed") == "false"
		})
		status := s.Operate("status")
		matches(t, status, "^Older secrets: no longer needed")
		lacks(t, status, id)
		id = s.json("status").Get("secret_id")
	}

	moveTo(firstSecret)
	rig.Must(t, os.Remove(filepath.Join(s.DataDir, "authguard", "state.key")))
	s.Restart()
	works()

	matches(t, s.TryReload(site{app: quoted(secondSecret)}.String()).Stderr, "wrong secret")
	matches(t, s.Operate("status"), "healthy", id)

	moveTo(secondSecret, firstSecret)
	s.Configure(site{app: quoted(secondSecret)}.String())
	s.Restart()
	works()
	lacks(t, s.Output(), firstSecret, secondSecret)
}

func TestAStoreThatCannotBeReadStopsTheStartAndStaysAsItWas(t *testing.T) {
	t.Parallel()
	s := start(t, site{app: quoted(firstSecret)})
	s.as("alice").Enrol("/")
	s.Stop()
	file := filepath.Join(s.DataDir, "authguard", "state.db")
	refused := func(app, message string) {
		t.Helper()
		before := rig.ReadFile(t, file)
		s.Configure(site{app: app}.String())
		matches(t, s.RestartFails(), message)
		if rig.ReadFile(t, file) != before {
			t.Errorf("the file changed in a start that failed with %q", message)
		}
	}
	refused(quoted(secondSecret), "wrong secret")
	refused("", "no key file and no secret")

	db, err := bbolt.Open(file, 0o600, nil)
	rig.Must(t, err)
	rig.Must(t, db.Update(func(tx *bbolt.Tx) error { return tx.Bucket([]byte("meta")).Put([]byte("format"), []byte("3")) }))
	rig.Must(t, db.Close())
	refused(quoted(firstSecret), "it has format 3, and this release reads up to format 2")
}

func TestCodesInAStoreOfFormat1StillPass(t *testing.T) {
	t.Parallel()
	s := start(t, site{app: quoted("a secret for tests, and for nothing else") + "store bolt {$DIR}/state.db"},
		rig.File("state.db", rig.ReadFile(t, rig.Path(t, "testdata/format-1.db"))))
	s.as("alice").Verify("/", "aaaa-bbbb-cccc-dddd-eeee-ffff").Want(200)
	s.as("alice").Verify("/", hotpCode(t, "JBSWY3DPEHPK3PXP", 41)).Want(403)
	s.as("alice").Verify("/", hotpCode(t, "JBSWY3DPEHPK3PXP", 42)).Want(200)
}
