package value

import (
	"cmp"
	"strconv"
	"strings"

	"github.com/ingestd/ingestd/internal/sqlerr"
)

// PostgreSQL's bounds on an unconstrained numeric.
const (
	maxWholeDigits    = 131072
	maxFractionDigits = 16383
)

// parseDecimal brings a number to the canonical form that FromString describes.
func parseDecimal(text string) (Value, error) {
	if special, ok := parseNonFinite(text); ok {
		return Value{kind: Decimal, s: special}, nil
	}
	mantissa := text
	exponent := 0
	if i := strings.IndexAny(text, "eE"); i >= 0 {
		n, err := strconv.ParseInt(text[i+1:], 10, 32)
		if err != nil {
			return Value{}, invalid(Decimal)
		}
		mantissa = text[:i]
		exponent = int(n)
	}
	unsigned, negative := strings.CutPrefix(mantissa, "-")
	if !negative {
		unsigned = strings.TrimPrefix(unsigned, "+")
	}
	whole, fraction, _ := strings.Cut(unsigned, ".")
	if len(whole)+len(fraction) == 0 || !allDigits(whole) || !allDigits(fraction) {
		return Value{}, invalid(Decimal)
	}
	return ScaledDecimal(negative, whole+fraction, len(fraction)-exponent)
}

// ScaledDecimal returns the Decimal whose digits have the point scale places
// from their right end.
func ScaledDecimal(negative bool, digits string, scale int) (Value, error) {
	digits = strings.TrimLeft(digits, "0")
	if scale > maxFractionDigits || len(digits)-scale > maxWholeDigits {
		return Value{}, outOfRange(Type{Kind: Decimal})
	}
	sign := ""
	if negative && digits != "" {
		sign = "-"
	}
	var s string
	switch point := len(digits) - scale; {
	case scale <= 0 && digits == "":
		s = "0"
	case scale <= 0:
		s = sign + digits + strings.Repeat("0", -scale)
	case point <= 0:
		s = sign + "0." + strings.Repeat("0", -point) + digits
	default:
		s = sign + digits[:point] + "." + digits[point:]
	}
	return Value{kind: Decimal, s: s}, nil
}

// parseNonFinite knows PostgreSQL's spellings and Debezium's.
func parseNonFinite(text string) (string, bool) {
	if text == "" || text[len(text)-1] <= '9' {
		return "", false
	}
	switch strings.ToLower(text) {
	case "nan":
		return "NaN", true
	case "infinity", "+infinity", "inf", "+inf", "positive_infinity":
		return "Infinity", true
	case "-infinity", "-inf", "negative_infinity":
		return "-Infinity", true
	}
	return "", false
}

func allDigits(s string) bool {
	for i := range len(s) {
		if s[i]-'0' > 9 {
			return false
		}
	}
	return true
}

func fitDecimal(t Type, v Value) (Value, error) {
	class, whole, fraction := splitDecimal(v.s)
	scale := int(t.Scale)
	switch {
	case class == notANumber:
		return v, nil
	case class == minusInfinity || class == plusInfinity || len(whole) > int(t.Size)-scale:
		return Value{}, outOfRange(t)
	case len(fraction) > scale:
		return Value{}, sqlerr.New(sqlerr.OutOfRange, "value has more digits after the point than type %s keeps", t)
	}
	if _, written, _ := strings.Cut(v.s, "."); len(written) == scale {
		return v, nil
	}
	return ScaledDecimal(class == negative, whole+fraction+strings.Repeat("0", scale-len(fraction)), scale)
}

// decimalClass orders decimals roughly, and is the first byte of their keys.
type decimalClass byte

const (
	minusInfinity decimalClass = iota + 1
	negative
	zero
	positive
	plusInfinity
	notANumber
)

// splitDecimal returns the digits on either side of the point, without the
// zeros at their outer ends.
func splitDecimal(s string) (class decimalClass, whole, fraction string) {
	switch s {
	case "NaN":
		return notANumber, "", ""
	case "Infinity":
		return plusInfinity, "", ""
	case "-Infinity":
		return minusInfinity, "", ""
	}
	s, minus := strings.CutPrefix(s, "-")
	whole, fraction, _ = strings.Cut(s, ".")
	whole = strings.TrimLeft(whole, "0")
	fraction = strings.TrimRight(fraction, "0")
	switch {
	case whole == "" && fraction == "":
		return zero, "", ""
	case minus:
		return negative, whole, fraction
	}
	return positive, whole, fraction
}

// alignedDigits reports whether two decimals have no sign, and the same number of digits after a point, as those of one column do.
func alignedDigits(a, b string) bool {
	point := strings.IndexByte(a, '.')
	other := point + len(b) - len(a)
	return point > 0 && other > 0 && b[other] == '.' && a[0] != '-' && b[0] != '-'
}

func compareDecimals(a, b string) int {
	if alignedDigits(a, b) {
		if len(a) != len(b) {
			return cmp.Compare(len(a), len(b))
		}
		return strings.Compare(a, b)
	}
	aClass, aWhole, aFraction := splitDecimal(a)
	bClass, bWhole, bFraction := splitDecimal(b)
	if aClass != bClass {
		return cmp.Compare(aClass, bClass)
	}
	order := cmp.Or(
		cmp.Compare(len(aWhole), len(bWhole)),
		strings.Compare(aWhole, bWhole),
		strings.Compare(aFraction, bFraction),
	)
	if aClass == negative {
		return -order
	}
	return order
}
