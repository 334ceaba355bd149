package expr

import (
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// numberPatterns are those of to_char for a number, with longer names before their prefixes. The locale is C.
var numberPatterns = strings.Fields("9 0 . , D G FM L MI PL PR SG SP S TH B C EEEE RN V")

// A numberToken is a pattern as it is written or, if pattern is empty, plain text.
type numberToken struct{ pattern, text string }

// isPlace reports whether it stands for a digit or for the point.
func (t numberToken) isPlace() bool {
	return t.pattern == "9" || t.pattern == "0" || t.pattern == "." || t.pattern == "D"
}

// numberTemplate is a parsed template.
type numberTemplate struct {
	tokens []numberToken
	// whole and fraction count the digits before and after the point.
	whole, fraction int
	hasPoint        bool
	// firstZero and lastZero are the first place before the point, and the last of all, that is written 0. They are -1 if none is.
	firstZero, lastZero int
	// digitsBeforeSign counts those before S.
	digitsBeforeSign int
	has              map[string]bool
}

func parseNumberTemplate(text string) (*numberTemplate, error) {
	t := &numberTemplate{firstZero: -1, lastZero: -1, has: map[string]bool{}}
	for text != "" {
		var token numberToken
		i := slices.IndexFunc(numberPatterns, func(p string) bool {
			return strings.HasPrefix(text, p) || hasPrefixFold(text, p) && strings.HasPrefix(text, strings.ToLower(p))
		})
		if i < 0 {
			token.text, text = cutPlainText(text)
		} else {
			token.pattern = numberPatterns[i]
			token.text, text = text[:len(token.pattern)], text[len(token.pattern):]
		}
		if err := t.add(token); err != nil {
			return nil, err
		}
	}
	signs := oneIf(t.has["S"]) + oneIf(t.has["PR"]) + oneIf(t.has["MI"] || t.has["PL"] || t.has["SG"])
	if signs > 1 {
		return nil, sqlerr.New(sqlerr.Syntax, "a template cannot combine S or PR with another pattern for the sign")
	}
	return t, nil
}

func (t *numberTemplate) places() int { return t.whole + int(oneIf(t.hasPoint)) + t.fraction }

func (t *numberTemplate) add(token numberToken) error {
	const maxTokens = 1 << 16
	if len(t.tokens) == maxTokens {
		return sqlerr.New(sqlerr.LimitExceeded, "a template may have %d characters at most", maxTokens)
	}
	switch p := token.pattern; p {
	case "EEEE", "RN", "V":
		return sqlerr.New(sqlerr.NotSupported, "the pattern %s is not supported here: put plain text in double quotes", p)
	case ".", "D":
		if t.hasPoint {
			return sqlerr.New(sqlerr.Syntax, "a template may have only one decimal point")
		}
		t.hasPoint = true
	case "S":
		if t.has[p] {
			return sqlerr.New(sqlerr.Syntax, "a template may have only one S")
		}
		t.digitsBeforeSign = t.places()
	case "9", "0":
		if t.has["PR"] {
			return sqlerr.New(sqlerr.Syntax, "PR must follow the digits of a template")
		}
		t.addDigit(p == "0")
	}
	t.has[token.pattern] = true
	t.tokens = append(t.tokens, token)
	return nil
}

func (t *numberTemplate) addDigit(zero bool) {
	if zero {
		if t.lastZero = t.places(); t.firstZero < 0 && !t.hasPoint {
			t.firstZero = t.lastZero
		}
	}
	if t.hasPoint {
		t.fraction++
	} else {
		t.whole++
	}
}

// digitsOf writes a number with as many digits after the point as the template has, or as a float is sure to hold.
func (t *numberTemplate) digitsOf(v value.Value) (string, error) {
	if v.Kind() == value.Real || v.Kind() == value.Double {
		f, significant := v.Float(), 15
		if v.Kind() == value.Real {
			significant = 6
		}
		if !math.IsInf(f, 0) && !math.IsNaN(f) {
			whole := len(strconv.FormatFloat(math.Abs(f), 'f', 0, 64))
			return strconv.FormatFloat(f, 'f', max(min(t.fraction, significant-whole), 0), 64), nil
		}
		return v.String(), nil
	}
	if v.Kind() == value.Int {
		v = intDecimal(v.Int())
	}
	v, err := roundDecimal(v, min(t.fraction, maxScale), halfAway)
	return v.Str(), err
}

// layOut returns the text of each place, and the first that is not padding. A number that is too large is all #.
func (t *numberTemplate) layOut(digits string) (cells []string, first int) {
	whole, fraction, hasFraction := strings.Cut(digits, ".")
	if len(whole) > t.whole {
		whole, fraction, hasFraction = strings.Repeat("#", t.whole), strings.Repeat("#", t.fraction), true
	}
	if t.has["FM"] {
		kept := max(len(strings.TrimRight(fraction, "0")), t.lastZero-t.whole)
		fraction = fraction[:min(kept, len(fraction))]
	}
	if whole == "0" && fraction != "" && t.firstZero < 0 {
		whole = ""
	}
	if t.firstZero >= 0 {
		whole = strings.Repeat("0", max(t.whole-t.firstZero-len(whole), 0)) + whole
	}
	first = t.whole - len(whole)
	if hasFraction {
		whole += "."
	}
	cells = append(slices.Repeat([]string{t.padding()}, first), strings.Split(whole+fraction, "")...)
	return append(cells, make([]string, max(t.places()-len(cells), 0))...), first
}

func (t *numberTemplate) padding() string {
	if t.has["FM"] {
		return ""
	}
	return " "
}

// signs returns what stands directly before and after the digits.
func (t *numberTemplate) signs(sign string) (before, after string) {
	switch {
	case t.has["S"] && t.digitsBeforeSign < t.whole:
		return sign, ""
	case t.has["S"]:
		return "", sign
	case t.has["PR"] && sign == "-":
		return "<", ">"
	case t.has["PR"]:
		return t.padding(), t.padding()
	case t.has["MI"] || t.has["SG"]:
		return "", ""
	case sign == "-":
		return sign, ""
	}
	return t.padding(), ""
}

// other returns the text of a token that is no place. afterDigit says that the last place had one.
func (t *numberTemplate) other(token numberToken, sign, digits string, afterDigit bool) string {
	switch p := token.pattern; {
	case p == "":
		return token.text
	case p == "L":
		return " "
	case (p == "," || p == "G") && afterDigit:
		return ","
	case p == "SG", p == "MI" && sign == "-", p == "PL" && sign == "+":
		return sign
	case p == ",", p == "G", p == "MI", p == "PL":
		return t.padding()
	case p == "TH" && sign == "+" && !t.hasPoint && len(digits) <= t.whole:
		return ordinalSuffix(digits, token.text)
	}
	return ""
}

// formatNumber is to_char of a number.
func formatNumber(v, template value.Value) (value.Value, error) {
	t, err := parseNumberTemplate(template.Str())
	if err != nil {
		return null, err
	}
	digits, err := t.digitsOf(v)
	if err != nil {
		return null, err
	}
	digits, negative := strings.CutPrefix(digits, "-")
	sign := [...]string{"+", "-"}[oneIf(negative)]
	cells, first := t.layOut(digits)
	before, after := t.signs(sign)
	var out strings.Builder
	place := 0
	for _, token := range t.tokens {
		if !token.isPlace() {
			out.WriteString(t.other(token, sign, digits, place > first && cells[place-1] != "." && cells[place-1] != ""))
			continue
		}
		if place == first {
			out.WriteString(before)
		}
		out.WriteString(cells[place])
		if place++; place == t.places() {
			out.WriteString(after)
		}
	}
	return newText(out.String())
}
