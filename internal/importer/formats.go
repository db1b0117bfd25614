package importer

import (
	"bytes"
	"fmt"
	"strings"
)

// A reader adds the tokens of one format to a list, and sets its Format.
type reader func(text string, l *list) error

// readerOf goes by the first line that is neither empty nor a comment.
func readerOf(text string) reader {
	var first string
	for line := range strings.Lines(text) {
		if first = trim(line); first != "" && first != "---" && !isComment(first) {
			break
		}
	}
	switch start := trim(text); {
	case strings.HasPrefix(start, "{") && isCaddySecurity(text):
		return readCaddySecurity
	case strings.HasPrefix(start, "{"):
		return readPostauth
	case strings.HasPrefix(start, "<") && strings.Contains(text, "KeyContainer"):
		return readPSKC
	case isAuthelia(text):
		return readAuthelia
	case isOathLine(first):
		return readUsersOath
	case isGoogleAuthenticator(first, text):
		return readGoogleAuthenticator
	default:
		return readLines
	}
}

// checkNotEncrypted names the tool that opens a file which is encrypted as a whole.
func checkNotEncrypted(data []byte) error {
	head := bytes.TrimLeft(data[:min(len(data), 256)], byteOrderMark+" \t\r\n")
	starts := func(prefix string) bool { return bytes.HasPrefix(head, []byte(prefix)) }
	// A binary message opens with the packet of a session key: its tag, length and version.
	binaryPGP := len(head) > 3 && ((head[0] == 0x8c || head[0] == 0xc3 || head[0] == 0x84 || head[0] == 0xc1) && head[2] >= 3 && head[2] <= 6 ||
		(head[0] == 0x85 || head[0] == 0xc1) && head[3] == 3)
	var format, command string
	switch {
	case starts("-----BEGIN PGP MESSAGE"), binaryPGP:
		format, command = "OpenPGP", "gpg --decrypt"
	case starts("age-encryption.org/"), starts("-----BEGIN AGE ENCRYPTED"):
		format, command = "age", "age --decrypt"
	case starts("Salted__"), starts("U2FsdGVkX1"):
		format, command = "OpenSSL", "openssl enc -d"
	case starts("$ANSIBLE_VAULT;"):
		format, command = "Ansible Vault", "ansible-vault view"
	case bytes.Contains(data, []byte("ENC[AES256_GCM,")):
		format, command = "SOPS", "sops decrypt"
	default:
		return nil
	}
	return fmt.Errorf("the file is encrypted with %s; pipe the output of `%s` into `caddy authguard import -`", format, command)
}
