package importer

import (
	"cmp"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
	"time"
)

// keyPackage is one token in the Portable Symmetric Key Container of RFC 6030.
type keyPackage struct {
	line   int
	Device struct {
		User   string `xml:"UserId"`
		Expiry string `xml:"ExpiryDate"`
	} `xml:"DeviceInfo"`
	Key struct {
		Algorithm string `xml:"Algorithm,attr"`
		Suite     string `xml:"AlgorithmParameters>Suite"`
		Response  struct {
			Length      string `xml:"Length,attr"`
			Encoding    string `xml:"Encoding,attr"`
			CheckDigits bool   `xml:"CheckDigits,attr"`
		} `xml:"AlgorithmParameters>ResponseFormat"`
		Secret   pskcValue `xml:"Data>Secret"`
		Counter  pskcValue `xml:"Data>Counter"`
		Interval pskcValue `xml:"Data>TimeInterval"`
		Drift    pskcValue `xml:"Data>TimeDrift"`
		User     string    `xml:"UserId"`
		Start    string    `xml:"Policy>StartDate"`
		Expiry   string    `xml:"Policy>ExpiryDate"`
		Usage    []string  `xml:"Policy>KeyUsage"`
	}
}

type pskcValue struct {
	Plain     string    `xml:"PlainValue"`
	Encrypted *struct{} `xml:"EncryptedValue"`
}

var (
	errPSKCEncrypted = errors.New("the secrets are encrypted; ask the vendor for a plain file, or decrypt it with the key or " +
		"password that came with it, for instance with pskc2pskc from python-pskc")
	errPSKCNameless = errors.New("the file names no user; add <UserId>name</UserId> to the <Key> of each token that is in use")

	// ownName finds the first part of a distinguished name, such as UID=alice,DC=example.
	ownName = regexp.MustCompile(`^(?i:UID|CN)\s*=\s*([^,+\\]+)(?:,|$)`)
)

func readPSKC(text string, l *list) error {
	l.Format = "PSKC"
	packages, err := keyPackages(text)
	if err != nil {
		return err
	}
	if len(packages) > 0 && !slices.ContainsFunc(packages, func(p keyPackage) bool { return p.user() != "" }) {
		if len(packages) > 1 {
			return errPSKCNameless
		}
		if packages[0].Key.User, err = l.givenUser(); err != nil {
			return err
		}
	}
	for _, p := range packages {
		r, err := p.record(l.Now)
		if err != nil {
			return atLine(p.line, err)
		}
		if drift := trim(p.Key.Drift.Plain); drift != "" && drift != "0" {
			l.noteOnce(p.line, "TimeDrift was not used: the token's clock must be right")
		}
		if err := l.add(p.line, r); err != nil {
			return err
		}
	}
	return nil
}

func keyPackages(text string) ([]keyPackage, error) {
	decoder := xml.NewDecoder(strings.NewReader(text))
	// The text is UTF-8 by now, whatever it declares.
	decoder.CharsetReader = func(_ string, input io.Reader) (io.Reader, error) { return input, nil }
	var packages []keyPackage
	for {
		token, err := decoder.Token()
		line, _ := decoder.InputPos()
		if errors.Is(err, io.EOF) {
			return packages, nil
		}
		if start, ok := token.(xml.StartElement); ok && start.Name.Local == "KeyPackage" {
			p := keyPackage{line: line}
			err = decoder.DecodeElement(&p, &start)
			if k := &p.Key; cmp.Or(k.Secret.Encrypted, k.Counter.Encrypted, k.Interval.Encrypted) != nil {
				return nil, atLine(line, errPSKCEncrypted)
			}
			packages = append(packages, p)
		}
		if err != nil { // its text may quote the file
			line, _ = decoder.InputPos()
			return nil, atLine(line, errors.New("this is not valid XML; look for an unclosed tag or a bare &, or a file that is cut short"))
		}
	}
}

func (p *keyPackage) user() string {
	name := cmp.Or(trim(p.Key.User), trim(p.Device.User))
	if own := ownName.FindStringSubmatch(name); own != nil {
		return trim(own[1])
	}
	return name
}

func (p *keyPackage) record(now time.Time) (r record, err error) {
	k := &p.Key
	algorithm := strings.ToLower(trim(k.Algorithm))
	kind := algorithm[strings.LastIndexAny(algorithm, ":#/")+1:]
	r.text[fieldUser], r.text[fieldType], r.text[fieldDigits] = p.user(), kind, trim(k.Response.Length)
	if r.dead, err = p.whyUnusable(kind, now); err != nil || r.dead != "" {
		return r, err
	}
	if encoding := canonical(k.Response.Encoding); encoding != "" && encoding != "decimal" || k.Response.CheckDigits {
		return r, errors.New("the token's codes are not plain decimal digits")
	}
	if r.key, err = decodeBase64(k.Secret.Plain); err != nil {
		return r, errors.New("the secret is not Base64")
	}
	r.text[fieldAlgorithm] = trim(k.Suite)
	if kind == typeHOTP {
		r.text[fieldCounter] = trim(k.Counter.Plain)
	} else {
		r.text[fieldPeriod] = trim(k.Interval.Plain)
	}
	return r, nil
}

func (p *keyPackage) whyUnusable(kind string, now time.Time) (string, error) {
	switch k := &p.Key; {
	case p.user() == "":
		return "it has no <UserId>", nil
	case kind != typeTOTP && kind != typeHOTP:
		return "it is neither TOTP nor HOTP", nil
	case len(k.Usage) > 0 && !slices.ContainsFunc(k.Usage, func(usage string) bool { return canonical(usage) == "otp" }):
		return "its policy does not allow one-time passwords", nil
	}
	for _, date := range []string{trim(p.Key.Expiry), trim(p.Device.Expiry)} {
		if why, err := expiryColumn.verdict(date, now); err != nil {
			return "", fmt.Errorf("the ExpiryDate %w", err)
		} else if why != "" {
			return why, nil
		}
	}
	if trim(p.Key.Start) == "" {
		return "", nil
	}
	switch start, err := parseDate(p.Key.Start); {
	case err != nil:
		return "", fmt.Errorf("the StartDate %w", err)
	case start.After(now):
		return "it is not valid yet", nil
	default:
		return "", nil
	}
}
