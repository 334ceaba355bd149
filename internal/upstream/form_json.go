package upstream

import (
	"regexp"
	"strconv"
	"strings"

	"github.com/ingestd/ingestd/internal/value"
)

// MySQL's JSON is binary, and has more types than JSON has. A snapshot gets the server's text
// of it, and the binlog's reader writes its own:
//
//	the server                    the reader
//	2e23                          199999999999999983222784
//	"2020-01-02 03:04:05.500000"  "2020-01-02 03:04:05.5"
//	"base64:type15:/wE="          "/wE="
var (
	fractionalTime = regexp.MustCompile(`^(\d{4}-\d\d-\d\d |-?\d?)\d\d:\d\d:\d\d\.\d{1,6}$`)
	opaquePrefix   = regexp.MustCompile(`^base64:type\d+:`)
)

// respell rewrites canonical JSON so that both spellings of a value come out the same.
func respell(canonical value.Value) value.Value {
	text := canonical.Str()
	out := make([]byte, 0, len(text))
	for text != "" {
		end := 1
		switch first := text[0]; {
		case first == '"':
			for end < len(text) && text[end] != '"' {
				if text[end] == '\\' {
					end++
				}
				end++
			}
			end = min(end+1, len(text))
			out = append(out, '"')
			out = append(out, respellString(strings.TrimSuffix(text[1:end], `"`))...)
			out = append(out, '"')
		case first == '-' || first >= '0' && first <= '9':
			end = len(text) - len(strings.TrimLeft(text, "+-.e0123456789"))
			number, _ := strconv.ParseFloat(text[:end], 64) // infinite if it is out of range
			out = strconv.AppendFloat(out, number, 'g', -1, 64)
		default:
			out = append(out, first)
		}
		text = text[end:]
	}
	return value.FromString(value.JSON, value.View(out))
}

// respellString takes what is between a string's quotes.
func respellString(text string) string {
	switch {
	case !strings.Contains(text, ":"): // this spares most strings the patterns
	case fractionalTime.MatchString(text):
		return strings.TrimSuffix(strings.TrimRight(text, "0"), ".")
	case opaquePrefix.MatchString(text):
		return strings.ReplaceAll(opaquePrefix.ReplaceAllString(text, ""), `\n`, "")
	}
	return text
}
