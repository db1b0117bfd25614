// Package keys derives one key per purpose from the operator's secrets.
package keys

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/hkdf"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"sync/atomic"
)

// MinSecret is the shortest secret, in bytes.
const MinSecret = 16

const idSize = 6

// Purpose names what a MAC is for; each has a key of its own.
type Purpose int

// The values go into key derivation; do not renumber them.
const (
	DeviceCookie Purpose = iota
	LogName
	Credential
	Backup
	Browser
	purposes
)

// ErrUnknownKey means that data was sealed under a secret that the ring lacks.
var ErrUnknownKey = errors.New("encrypted under a secret that is not configured")

type key struct {
	id     string
	aead   cipher.AEAD
	signer *ecdsa.PrivateKey
	macs   [purposes][]byte
}

// Ring holds the keys of the current secret and of older ones. The current one
// signs; any of them decrypts and verifies.
type Ring struct {
	keys []*key
	// sealing follows the store, not the configuration: data must never be
	// sealed under a secret that the store does not yet demand of everyone.
	sealing atomic.Pointer[key]
}

// New derives a ring from secrets, the current one first.
func New(secrets ...string) (*Ring, error) {
	r := &Ring{}
	for i, secret := range secrets {
		if len(secret) < MinSecret {
			return nil, fmt.Errorf("secret %d has %d bytes and needs at least %d; make one with: openssl rand -base64 32", i+1, len(secret), MinSecret)
		}
		k, err := derive(secret)
		if err != nil {
			return nil, fmt.Errorf("deriving keys: %w", err)
		}
		if r.find(k.id) == nil {
			r.keys = append(r.keys, k)
		}
	}
	if len(r.keys) == 0 {
		return nil, errors.New("no secret")
	}
	return r, nil
}

func derive(secret string) (*key, error) {
	var failed error
	expand := func(purpose string) []byte {
		out, err := hkdf.Key(sha256.New, []byte(secret), []byte("caddy-authguard"), purpose, 32)
		if err != nil {
			failed, out = err, make([]byte, 32)
		}
		return out
	}
	k := &key{id: hex.EncodeToString(expand("id")[:idSize])}
	for p := range k.macs {
		k.macs[p] = expand(fmt.Sprint("mac ", p))
	}
	block, err := aes.NewCipher(expand("seal"))
	if err != nil {
		return nil, err
	}
	if k.aead, err = cipher.NewGCMWithRandomNonce(block); err != nil {
		return nil, err
	}
	// One value in 2^32 is not a P-256 scalar; the next attempt will be.
	for attempt := 0; attempt < 8 && k.signer == nil; attempt++ {
		k.signer, err = ecdsa.ParseRawPrivateKey(elliptic.P256(), expand(fmt.Sprint("sign ", attempt)))
	}
	return k, errors.Join(failed, err)
}

func (r *Ring) find(id string) *key {
	for _, k := range r.keys {
		if k.id == id {
			return k
		}
	}
	return nil
}

// Current is the ID of the current secret. An ID does not give its secret away.
func (r *Ring) Current() string { return r.keys[0].id }

// Has reports whether the ring holds the secret with this ID.
func (r *Ring) Has(id string) bool { return r.find(id) != nil }

// SealWith picks the secret that Seal uses. An ID that the ring lacks stops all sealing.
func (r *Ring) SealWith(id string) { r.sealing.Store(r.find(id)) }

// Ready reports whether the ring has been matched to its store.
func (r *Ring) Ready() bool { return r.sealing.Load() != nil }

// Seal encrypts plain so that it opens only with the same context.
func (r *Ring) Seal(plain []byte, context string) ([]byte, error) {
	k := r.sealing.Load()
	if k == nil {
		return nil, errors.New("the secret has not been checked against the store")
	}
	id, err := hex.DecodeString(k.id)
	return k.aead.Seal(id, nil, plain, []byte(context)), err
}

// SealedBy is the ID of the secret that sealed data.
func SealedBy(sealed []byte) string { return hex.EncodeToString(sealed[:min(len(sealed), idSize)]) }

// Open reverses Seal.
func (r *Ring) Open(sealed []byte, context string) ([]byte, error) {
	k := r.find(SealedBy(sealed))
	if k == nil {
		return nil, ErrUnknownKey
	}
	plain, err := k.aead.Open(nil, nil, sealed[idSize:], []byte(context))
	if err != nil {
		return nil, errors.New("encrypted data is damaged, or belongs to another account")
	}
	return plain, nil
}

// Signer is the ES256 key of the current secret.
func (r *Ring) Signer() *ecdsa.PrivateKey { return r.keys[0].signer }

// Verifier is the public ES256 key of the secret with this ID, or nil.
func (r *Ring) Verifier(id string) *ecdsa.PublicKey {
	if k := r.find(id); k != nil {
		return &k.signer.PublicKey
	}
	return nil
}

// MAC authenticates a list of texts under the current secret.
func (r *Ring) MAC(p Purpose, parts ...string) []byte { return r.keys[0].mac(p, parts) }

// Verify checks a MAC under every secret, and reports whether the current one made it.
func (r *Ring) Verify(p Purpose, mac []byte, parts ...string) (ok, current bool) {
	for i, k := range r.keys {
		if hmac.Equal(mac, k.mac(p, parts)) {
			return true, i == 0
		}
	}
	return false, false
}

func (k *key) mac(p Purpose, parts []string) []byte {
	var message []byte
	for _, part := range parts {
		message = append(binary.AppendUvarint(message, uint64(len(part))), part...)
	}
	h := hmac.New(sha256.New, k.macs[p])
	h.Write(message)
	return h.Sum(nil)
}
