package expr

import (
	"crypto/md5"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

var errFormat = sqlerr.New(sqlerr.InvalidParameter, "the encoding must be hex, base64 or escape")

func newBytes(b []byte) value.Value { return value.FromString(value.Bytes, string(b)) }

func byteLength(v value.Value) (value.Value, error) { return value.NewInt(int64(len(v.Str()))), nil }

func withoutSpaces(s string) string { return strings.Join(strings.Fields(s), "") }

func decodeHex(s string) (value.Value, error) {
	b, err := hex.DecodeString(withoutSpaces(s))
	if err != nil {
		return null, sqlerr.New(sqlerr.InvalidParameter, "invalid hexadecimal data")
	}
	return newBytes(b), nil
}

// decodeEscaped takes bytes as they are, but for \\ and \ooo.
func decodeEscaped(s string) (value.Value, error) {
	var b []byte
	for {
		plain, rest, escaped := strings.Cut(s, `\`)
		b = append(b, plain...)
		if !escaped {
			return newBytes(b), nil
		}
		if strings.HasPrefix(rest, `\`) {
			b = append(b, '\\')
			s = rest[1:]
			continue
		}
		n, err := strconv.ParseUint(rest[:min(3, len(rest))], 8, 8)
		if err != nil || len(rest) < 3 {
			return null, invalidText(tBytes)
		}
		b = append(b, byte(n))
		s = rest[3:]
	}
}

func decode(v, format value.Value) (value.Value, error) {
	switch strings.ToLower(format.Str()) {
	case "hex":
		return decodeHex(v.Str())
	case "escape":
		return decodeEscaped(v.Str())
	case "base64":
		b, err := base64.StdEncoding.DecodeString(withoutSpaces(v.Str()))
		if err != nil {
			return null, sqlerr.New(sqlerr.InvalidParameter, "invalid base64 data")
		}
		return newBytes(b), nil
	}
	return null, errFormat
}

func encode(v, format value.Value) (value.Value, error) {
	const base64Line = 57 // the bytes that fill 76 characters
	data := []byte(v.Str())
	var text []byte
	switch strings.ToLower(format.Str()) {
	case "hex":
		text = hex.AppendEncode(nil, data)
	case "base64":
		for line := range slices.Chunk(data, base64Line) {
			text = base64.StdEncoding.AppendEncode(text, line)
			if len(line) == base64Line {
				text = append(text, '\n')
			}
		}
	case "escape":
		for _, c := range data {
			switch {
			case c == 0 || c >= 0x80:
				text = fmt.Appendf(text, `\%03o`, c)
			case c == '\\':
				text = append(text, c, c)
			default:
				text = append(text, c)
			}
		}
	default:
		return null, errFormat
	}
	return newText(string(text))
}

func needUTF8(encoding value.Value) error {
	if name := encoding.Str(); !strings.EqualFold(name, "utf8") && !strings.EqualFold(name, "utf-8") {
		return sqlerr.New(sqlerr.NotSupported, "no character encoding but UTF8 is supported")
	}
	return nil
}

func md5Hex(v value.Value) (value.Value, error) {
	sum := md5.Sum([]byte(v.Str()))
	return value.NewText(hex.EncodeToString(sum[:])), nil
}

func bytesOverloads() []overload {
	return []overload{
		def2("||", tBytes, tBytes, tBytes, joinStrings),
		def1("length octet_length", tBytes, tInt, byteLength),
		def2("encode", tBytes, tText, tText, encode),
		def2("decode", tText, tText, tBytes, decode),
		def2("convert_to", tText, tText, tBytes, func(v, encoding value.Value) (value.Value, error) {
			return value.FromString(value.Bytes, v.Str()), needUTF8(encoding)
		}),
		def2("convert_from", tBytes, tText, tText, func(v, encoding value.Value) (value.Value, error) {
			if err := needUTF8(encoding); err != nil {
				return null, err
			}
			return value.Parse(tText, v.Str())
		}),
		def1("md5", tText, tText, md5Hex),
		def1("md5", tBytes, tText, md5Hex),
		def1("sha256", tBytes, tBytes, func(v value.Value) (value.Value, error) {
			sum := sha256.Sum256([]byte(v.Str()))
			return newBytes(sum[:]), nil
		}),
	}
}
