package redis

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/redis/rueidis"
)

// markerFile remembers the id of the store that a server held, in one line for each server.
type markerFile struct {
	path string
	// server stands for where the store is, so that moving to another Redis is not a loss.
	server string
}

func newMarkerFile(c Config, o rueidis.ClientOption) markerFile {
	where := slices.Sorted(slices.Values(o.InitAddress))
	sum := sha256.Sum256(fmt.Appendf(nil, "%q %q %d %q", where, o.Sentinel.MasterSet, o.SelectDB, c.prefix()))
	return markerFile{path: c.MarkerFile, server: fmt.Sprintf("%x", sum[:8])}
}

func (f markerFile) lines() (id string, others []byte, err error) {
	text, err := os.ReadFile(f.path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return "", nil, fmt.Errorf("reading the marker of the Redis store: %w", err)
	}
	for line := range strings.Lines(string(text)) {
		switch words := strings.Fields(line); {
		case len(words) != 2 || len(words[0]) != len(f.server):
			return "", nil, fmt.Errorf("%s is not the marker of a Redis store; remove it once you know that Redis has its data", f.path)
		case words[0] == f.server:
			id = words[1]
		default:
			others = fmt.Appendln(others, words[0], words[1])
		}
	}
	return id, others, nil
}

// read gives "" if the server is not known to have held a store.
func (f markerFile) read() (id string, err error) {
	if f.path != "" {
		id, _, err = f.lines()
	}
	return id, err
}

func (f markerFile) write(id string) error {
	if f.path == "" {
		return nil
	}
	_, others, err := f.lines()
	if err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(f.path), 0o700); err != nil {
		return err
	}
	temp, err := os.CreateTemp(filepath.Dir(f.path), filepath.Base(f.path)+".*")
	if err != nil {
		return err
	}
	_, err = temp.Write(fmt.Appendln(others, f.server, id))
	if err = errors.Join(err, temp.Sync(), temp.Close()); err == nil {
		err = os.Rename(temp.Name(), f.path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(temp.Name()))
	}
	return nil
}
