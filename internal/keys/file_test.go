package keys

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
)

func TestParallelCreatorsAgreeOnOnePrivateFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "new", "key")
	if secret, err := ReadFile(path); secret != "" || err != nil {
		t.Fatalf("before it exists: %q, %v", secret, err)
	}
	var secrets [8]string
	var wg sync.WaitGroup
	for i := range secrets {
		wg.Go(func() {
			var err error
			if secrets[i], err = CreateFile(path); err != nil {
				t.Error(err)
			}
		})
	}
	wg.Wait()
	for _, secret := range secrets {
		if secret != secrets[0] || len(secret) != 43 || secret == Generate() {
			t.Fatalf("got %q", secrets)
		}
	}
	if info, err := os.Stat(path); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("got %v, %v", info, err)
	}
	if files, _ := os.ReadDir(filepath.Dir(path)); len(files) != 1 {
		t.Errorf("left behind: %v", files)
	}
}

func TestKeyFileAsEditorsLeaveIt(t *testing.T) {
	for text, want := range map[string]string{newer: newer, "\uFEFF " + newer + "\r\n": newer, "": "", "short\n": ""} {
		path := filepath.Join(t.TempDir(), "key")
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		for _, read := range []func(string) (string, error){ReadFile, CreateFile} {
			got, err := read(path)
			if refused := err != nil && strings.Contains(err.Error(), "empty or cut short"); got != want || refused != (want == "") {
				t.Errorf("%q: got %q, %v", text, got, err)
			}
		}
	}
	if _, err := ReadFile(t.TempDir()); err == nil {
		t.Error("an unreadable key file passed for a missing one")
	}
}

func TestPublishLeavesNothingOfAFailure(t *testing.T) {
	dir, full := t.TempDir(), errors.New("disk full")
	err := Publish(filepath.Join(dir, "key"), func(temp string) error { return errors.Join(os.WriteFile(temp, []byte("ha"), 0o600), full) })
	if files, _ := os.ReadDir(dir); !errors.Is(err, full) || len(files) != 0 {
		t.Errorf("got %v, and files %v", err, files)
	}
}
