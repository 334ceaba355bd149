package pgwire

import (
	"strings"

	"github.com/ingestd/ingestd/internal/value"
)

// A binary numeric is four words and then digits to the base 10,000. The words are the number of
// digits, the power of the first, the sign, and the number of decimal places that are shown.
const (
	numericNegative = 0x4000
	numericMaxScale = 0x3fff
)

var numericSpecials = [...]struct {
	sign uint16
	text string
}{{0xc000, "NaN"}, {0xd000, "Infinity"}, {0xf000, "-Infinity"}}

func appendNumeric(dst []byte, text string) []byte {
	for _, special := range numericSpecials {
		if text == special.text {
			return wire.AppendUint64(dst, uint64(special.sign)<<16)
		}
	}
	text, negative := strings.CutPrefix(text, "-")
	whole, fraction, _ := strings.Cut(text, ".")
	head := len(dst)
	weight := (len(whole)+3)/4 - 1
	dst = wire.AppendUint64(dst, 0)
	end := len(dst)
	for at := len(whole) - 4*(weight+1); at < len(whole)+len(fraction); at += 4 {
		var digit uint16
		for i := at; i < at+4; i++ {
			digit *= 10
			switch {
			case i < 0:
			case i < len(whole):
				digit += uint16(whole[i] - '0')
			case i < len(whole)+len(fraction):
				digit += uint16(fraction[i-len(whole)] - '0')
			}
		}
		if digit == 0 && end == head+8 {
			weight-- // a leading zero is not sent
			continue
		}
		dst = wire.AppendUint16(dst, digit)
		if digit != 0 { // trailing zeros are cut off at end
			end = len(dst)
		}
	}
	if count := (end - head - 8) / 2; count > 0 {
		wire.PutUint16(dst[head:], uint16(count))
		wire.PutUint16(dst[head+2:], uint16(weight))
	}
	if negative {
		wire.PutUint16(dst[head+4:], numericNegative)
	}
	wire.PutUint16(dst[head+6:], uint16(len(fraction)))
	return dst[:end]
}

func decodeNumeric(data []byte) (value.Value, error) {
	t := value.Type{Kind: value.Decimal}
	if len(data) < 8 || len(data) != 8+2*int(wire.Uint16(data)) {
		return value.Value{}, malformed(t)
	}
	weight := int(int16(wire.Uint16(data[2:])))
	sign := wire.Uint16(data[4:])
	scale := int(wire.Uint16(data[6:]))
	for _, special := range numericSpecials {
		if sign == special.sign {
			return value.FromString(value.Decimal, special.text), nil
		}
	}
	if sign&^numericNegative != 0 || scale > numericMaxScale {
		return value.Value{}, malformed(t)
	}
	// As in PostgreSQL, digits beyond the scale are dropped.
	digits := make([]byte, max(0, 4*(weight+1)+scale))
	for i := range digits {
		digits[i] = '0'
	}
	for n := range (len(data) - 8) / 2 {
		digit := wire.Uint16(data[8+2*n:])
		at := 4 * n
		if digit > 9999 {
			return value.Value{}, malformed(t)
		}
		for i := at + 3; i >= at; i-- {
			if i < len(digits) {
				digits[i] += byte(digit % 10)
			}
			digit /= 10
		}
	}
	return value.ScaledDecimal(sign == numericNegative, string(digits), scale)
}
