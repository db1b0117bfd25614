package cli

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/spf13/cobra"
)

// run gives a command's output when the admin endpoint answers with body.
func run(body io.Reader, args ...string) (string, error) {
	root, out := &cobra.Command{Use: "authguard", SilenceUsage: true, SilenceErrors: true}, new(bytes.Buffer)
	Attach(root, Admin{
		Locate: func(string, []byte, string, string) (string, error) { return "nowhere", nil },
		Request: func(string, string, string, http.Header, io.Reader) (*http.Response, error) {
			return &http.Response{Body: io.NopCloser(body)}, nil
		},
	})
	root.SetOut(out)
	root.SetArgs(args)
	err := root.Execute()
	return out.String(), err
}

func TestEscapedJSONKeepsItsMeaning(t *testing.T) {
	const name = "é\x1b[2J\x7f\u009b\u202e\u2028\t\U000e0041\\u0041"
	raw, err := json.Marshal(map[string]string{"user": name})
	if err != nil {
		t.Fatal(err)
	}
	out, err := run(bytes.NewReader(raw), "users", "x", "--json")
	if want := `"é\u001b[2J\u007f\u009b\u202e\u2028\t\udb40\udc41\\u0041"`; err != nil || !strings.Contains(out, want) {
		t.Errorf("got %s (%v), want %s", out, err, want)
	}
	var back struct{ User string }
	if err := json.Unmarshal([]byte(out), &back); err != nil || back.User != name {
		t.Errorf("read back as %q (%v)", back.User, err)
	}
}

func TestLocksTable(t *testing.T) {
	out, err := run(strings.NewReader(`{"total":203,"page":1,"pages":3,"locks":[
		{"action":"login","rule":"limit ip","counter":"shared","seconds_left":59},
		{"realm":"shop","action":"login","rule":"lockout user","counter":"trusted_address","user":"a\tb\n","ip":"2001:db8::/64","seconds_left":3661},
		{"realm":"shop","reason":"suspended","user":"bob"}]}`), "locks")
	want := `REALM  ACTION  RULE                                            LEFT     ADDRESS        USER OR KEY
-      login   limit ip (shared counter: max_keys is reached)  59s      -              -
shop   login   lockout user (trusted address's copy)           1h1m     2001:db8::/64  a\u0009b\u000a
shop   -       suspended                                       forever  -              bob
Page 1 of 3, with 203 locks in all. For more, add --page 2 or --limit 0.
`
	if err != nil || out != want {
		t.Errorf("got (%v):\n%swant:\n%s", err, out, want)
	}
}

func TestABrokenDownloadKeepsTheEarlierBackup(t *testing.T) {
	const header = `{"authguard_backup":1}` + "\n"
	file := filepath.Join(t.TempDir(), "backup")
	if _, err := run(strings.NewReader(header+"earlier"), "backup", file); err != nil {
		t.Fatal(err)
	}
	broken := io.MultiReader(strings.NewReader(header+"later"), iotest.ErrReader(io.ErrUnexpectedEOF))
	if _, err := run(broken, "backup", file); err == nil {
		t.Error("a part passed for the whole")
	}
	kept, readErr := os.ReadFile(file)
	files, listErr := os.ReadDir(filepath.Dir(file))
	if err := errors.Join(readErr, listErr); err != nil || string(kept) != header+"earlier" || len(files) != 1 {
		t.Errorf("the file holds %q, among %v (%v)", kept, files, err)
	}
}
