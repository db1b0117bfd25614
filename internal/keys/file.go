package keys

import (
	"crypto/rand"
	"encoding/base64"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

// Generate makes a random secret of 256 bits.
func Generate() string {
	var raw [32]byte
	_, _ = rand.Read(raw[:]) // never fails
	return base64.RawURLEncoding.EncodeToString(raw[:])
}

// Clean removes what editors add around a secret in a file.
func Clean(secret string) string { return strings.TrimSpace(strings.TrimPrefix(secret, "\uFEFF")) }

// ReadFile gives the secret in a key file, or "" if there is no such file.
func ReadFile(path string) (string, error) {
	text, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return "", nil
	} else if err != nil {
		return "", fmt.Errorf("reading the key file: %w", err)
	}
	secret := Clean(string(text))
	if len(secret) < MinSecret {
		return "", fmt.Errorf("the key file %s is empty or cut short; put back a copy of it", path)
	}
	return secret, nil
}

// CreateFile writes a new secret to a key file that only its owner can read.
// If another process gets there first, it gives that one's secret.
func CreateFile(path string) (string, error) {
	err := Publish(path, func(temp string) error { return os.WriteFile(temp, []byte(Generate()+"\n"), 0o600) })
	if err != nil {
		return "", fmt.Errorf("creating the key file: %w", err)
	}
	return ReadFile(path)
}

// Publish creates a private file whole or not at all, so that a crash cannot
// leave half of it. A file that is already there stays.
func Publish(path string, fill func(temp string) error) error {
	dir := filepath.Dir(path)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	temp, err := os.CreateTemp(dir, filepath.Base(path)+".new-*")
	if err != nil {
		return err
	}
	defer func() { _ = os.Remove(temp.Name()) }()
	if err := errors.Join(fill(temp.Name()), temp.Sync(), temp.Close()); err != nil {
		return err
	}
	if err := os.Link(temp.Name(), path); err != nil && !errors.Is(err, fs.ErrExist) {
		// Some file systems have no hard links.
		if err := os.Rename(temp.Name(), path); err != nil {
			return err
		}
	}
	if folder, err := os.Open(dir); err == nil {
		_ = folder.Sync() // Windows cannot, and need not
		return folder.Close()
	}
	return nil
}
