package mailer

import (
	"errors"
	"net"
	"net/mail"
	"net/netip"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/net/idna"
)

const maxAddress = 254

// ValidAddress reports whether s is one bare address of at most 254 bytes,
// with no display name and no control characters.
func ValidAddress(s string) bool {
	invisible := func(r rune) bool { return unicode.IsSpace(r) || !unicode.IsGraphic(r) }
	if len(s) > maxAddress || !utf8.ValidString(s) || strings.ContainsFunc(s, invisible) {
		return false
	}
	parsed, err := mail.ParseAddress(s)
	return err == nil && parsed.Name == "" && parsed.Address == s
}

// parseSender also takes a display name, since the operator writes it.
func parseSender(from string) (*mail.Address, error) {
	parsed, err := mail.ParseAddress(from)
	if err == nil && ValidAddress(parsed.Address) && !strings.ContainsFunc(from+parsed.Name, unicode.IsControl) {
		if address, ok := withASCIIDomain(parsed.Address); ok {
			return &mail.Address{Name: parsed.Name, Address: address}, nil
		}
	}
	// Not quoted: with the arguments swapped, this is the URL and its password.
	return nil, errors.New("the sender must be one address, such as login@example.com")
}

// withASCIIDomain writes the domain of a valid address as the DNS has it, which every server takes.
func withASCIIDomain(address string) (string, bool) {
	start := strings.LastIndexByte(address, '@') + 1
	if isASCII(address[start:]) {
		return address, true
	}
	domain, err := idna.Lookup.ToASCII(address[start:])
	return address[:start] + domain, err == nil
}

func isASCII(s string) bool {
	return !strings.ContainsFunc(s, func(r rune) bool { return r > unicode.MaxASCII })
}

// helloName is what RFC 5321 allows after EHLO: the machine's full name, or else its address in brackets.
func helloName(hostname string, local net.Addr) string {
	name, err := idna.Registration.ToASCII(strings.ToLower(strings.TrimSuffix(hostname, ".")))
	if _, notAddress := netip.ParseAddr(name); err == nil && notAddress != nil && strings.Contains(name, ".") {
		return name
	}
	address := local.(*net.TCPAddr).AddrPort().Addr().Unmap().WithZone("")
	if address.Is6() {
		return "[IPv6:" + address.String() + "]"
	}
	return "[" + address.String() + "]"
}
