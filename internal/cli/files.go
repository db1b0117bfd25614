package cli

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/caddyauthguard/caddy-authguard/internal/operate"
)

// standardStream, in place of a file's name, is standard input or output.
const standardStream = "-"

// upload sends a file of at most limit bytes. The server holds a pipe to the same limit.
func (s *session) upload(path string, limit int64, send func(io.Reader) error) error {
	file := s.in
	if path != standardStream {
		opened, err := os.Open(path)
		if err != nil {
			return err
		}
		defer func() { _ = opened.Close() }() // it was only read
		switch info, err := opened.Stat(); {
		case err != nil:
			return err
		case info.IsDir():
			return fmt.Errorf("%s is a folder", path)
		case info.Size() > limit:
			return fmt.Errorf("%s is larger than the limit of %d MiB", path, limit>>20)
		}
		file = opened
	}
	return send(io.LimitReader(file, limit+1))
}

func contents(h *operate.Header) string {
	return fmt.Sprintf("%s, %s and the trusted addresses of %s", plural(h.Accounts, "account"), plural(h.Counts, "count"), plural(h.Trust, "user"))
}

func (s *session) restore() *cobra.Command {
	return s.command(help{
		use: "restore <file>", short: "Load a backup into the running store",
		long: "Loads a backup into any kind of store. The accounts in it replace the stored\n" +
			"ones and are signed out; other accounts stay. Caddy needs the secret that the\nbackup was made under. - is standard input.",
		example: "restore authguard.backup",
	}, func(args []string) error {
		return s.upload(args[0], operate.MaxBackup, func(file io.Reader) error {
			_, err := show(s, http.MethodPost, "restore", nil, file, s.out.restored)
			return err
		})
	})
}

func (p *printer) restored(done *operate.Restored) {
	p.line("Restored %s, as of %s.", contents(&done.Header), date(done.Created))
	if len(done.Lost) > 0 {
		p.line("Still shut, since the backup has no account of theirs: %s. See `status`.", strings.Join(done.Lost, ", "))
	}
	if n := len(done.Unreadable); n > 0 {
		p.line("The tokens of %s, which --json lists, open under no configured secret. Add the older secret and restore again, or reset them.", plural(n, "account"))
	}
}

func (s *session) backup() *cobra.Command {
	return s.command(help{
		use: "backup <file>", short: "Save all accounts, counts and locks to a file",
		long: "Saves every realm while Caddy serves. Tokens stay encrypted, so keep the secret\n" +
			"too, apart from the backup. An earlier backup of that name is replaced only\nonce the new one is whole, and never by one with fewer accounts. - is standard output.",
		example: "backup authguard.backup",
	}, func(args []string) error {
		if args[0] == standardStream {
			_, err := s.download(s.out.w)
			return err
		}
		header, err := s.saveBackup(args[0])
		if err != nil {
			return fmt.Errorf("no backup was written: %w", err)
		}
		if !s.json {
			s.out.line("Saved %s to %s. Restoring it takes the secret with the ID %s.", contents(&header), args[0], header.SecretID)
			return nil
		}
		raw, err := json.Marshal(header)
		s.out.json(raw)
		return err
	})
}

// download copies a backup to w. An answer that breaks off is an error, by the framing of HTTP.
func (s *session) download(w io.Writer) (header operate.Header, err error) {
	answer, err := s.call(http.MethodGet, "backup", nil, nil)
	if err != nil {
		return header, err
	}
	defer func() { _ = answer.Close() }() // all of it has been read, or an error is on its way
	var start bytes.Buffer
	if header, err = operate.ReadHeader(io.TeeReader(answer, &start)); err != nil {
		return header, fmt.Errorf("reading the answer of the admin endpoint: %w", err)
	}
	_, err = io.Copy(w, io.MultiReader(&start, answer))
	return header, err
}

func (s *session) saveBackup(path string) (header operate.Header, err error) {
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	earlier, err := earlierBackup(path)
	if err != nil {
		return header, err
	}
	temp, err := os.CreateTemp(filepath.Dir(path), filepath.Base(path)+".new-*") // readable by its owner alone
	if err != nil {
		return header, err
	}
	defer func() { _ = os.Remove(temp.Name()) }() // gone already if all went well
	header, err = s.download(temp)
	if err = errors.Join(err, temp.Sync(), temp.Close()); err != nil {
		return header, err
	}
	if header.Accounts < earlier.Accounts { // accounts are never deleted from a store
		return header, fmt.Errorf("%s has %s, and the store only %d, so the store may have lost some; restore that backup, or move it aside",
			path, plural(earlier.Accounts, "account"), header.Accounts)
	}
	return header, os.Rename(temp.Name(), path)
}

// earlierBackup reads the header of the file that a backup would replace, if there is one. It
// keeps a slip of the hand from putting a backup in place of the store, or of a token list.
func earlierBackup(path string) (header operate.Header, err error) {
	switch info, err := os.Stat(path); {
	case errors.Is(err, fs.ErrNotExist):
		return header, nil
	case err != nil:
		return header, err
	case !info.Mode().IsRegular():
		return header, fmt.Errorf("%s is not a plain file; name a file, or - for standard output", path)
	case info.Size() == 0:
		return header, nil
	}
	file, err := os.Open(path)
	if err != nil {
		return header, err
	}
	if header, err = operate.ReadHeader(file); err != nil {
		err = fmt.Errorf("%s exists and is not a backup; remove it, or choose another name", path)
	}
	return header, errors.Join(err, file.Close())
}
