package upstream

import (
	"encoding/hex"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/ingestd/ingestd/internal/value"
)

// errOneWay keeps a row from being reported as absent just because its key was spelled wrongly.
var errOneWay = errors.New("rows cannot be looked up by it, since the source's value cannot be told from the copy's")

// sourceTexts undoes a decoder: it returns the texts of a column that are read as v.
// It returns errUnfit if there is none.
func sourceTexts(c *Column, v value.Value) ([]string, error) {
	n := c.native
	isText := n.family == textFamily || n.family == enumFamily || n.family == setFamily
	if isText && v.Kind() == value.UUID {
		dashed := v.String()
		bare := strings.ReplaceAll(dashed, "-", "")
		return []string{dashed, bare, strings.ToUpper(dashed), strings.ToUpper(bare)}, nil
	}
	if n.array || v.Unsent() || isText && v.Kind() != value.Text {
		return nil, errOneWay
	}
	text, err := sourceText(c, v)
	return []string{text}, err
}

func sourceText(c *Column, v value.Value) (string, error) {
	n := c.native
	switch n.family {
	case textFamily, enumFamily, setFamily, uuidFamily, unknownFamily:
		if !n.mysql && strings.Contains(v.String(), "\x00") {
			return "", errUnfit
		}
		return v.String(), nil
	case boolFamily:
		return v.String(), nil
	case intFamily, realFamily, doubleFamily, decimalFamily, moneyFamily:
		return numberText(c, v)
	case byteaFamily:
		return `\x` + hex.EncodeToString([]byte(v.Str())), nil
	case binaryFamily:
		return v.Str() + strings.Repeat("\x00", max(0, n.length-len(v.Str()))), nil
	case bitsFamily:
		if n.length == 0 {
			return "", errOneWay
		}
		if text, ok := bitsOf(v, n.length); ok {
			return text, nil
		}
		return "", errUnfit
	case dateFamily, timeFamily, timestampFamily, instantFamily, intervalFamily:
		return timeText(n, v)
	case jsonFamily:
		if n.oid == jsonbOID {
			return v.Str(), nil
		}
	}
	return "", errOneWay
}

// exactDoubleDigits is how many digits of a decimal always survive in a double.
const exactDoubleDigits = 15

func numberText(c *Column, v value.Value) (string, error) {
	text := v.String()
	isFloat := c.Type.Kind == value.Real || c.Type.Kind == value.Double
	switch v.Kind() {
	case value.Bool:
		text = strconv.FormatInt(v.Int(), 10)
	case value.Real, value.Double:
		digits, _, _ := strings.Cut(strconv.FormatFloat(math.Abs(v.Float()), 'e', -1, 64), "e")
		if !isFloat && (len(digits) > exactDoubleDigits+1 || math.Abs(v.Float()) > 1<<53) {
			return "", errOneWay
		}
	case value.Text:
		for number, name := range nonFiniteNames {
			if text == name {
				text = number
			}
		}
	}
	number, err := value.Parse(c.Type, text)
	if err != nil {
		return "", errUnfit
	}
	text = number.String()
	if c.native.mysql && (text == "NaN" || strings.HasSuffix(text, "Infinity")) {
		return "", errUnfit
	}
	return text, nil
}

func timeText(n native, v value.Value) (string, error) {
	own := familyKinds[n.family]
	var err error
	switch v.Kind() {
	case own:
	case value.Timestamp, value.TimestampTZ:
		v = value.FromInt(own, v.Int())
	default:
		v, err = value.Parse(value.Type{Kind: own}, v.String())
	}
	switch {
	case err != nil:
		return "", errUnfit
	case n.mysql && own == value.Interval:
		return mysqlTimeText(v)
	case n.mysql:
		return mysqlDateText(v)
	case own == value.Interval:
		months, days, micros := v.Interval()
		return fmt.Sprintf("%+d months %+d days %+d microseconds", months, days, micros), nil
	}
	return v.String(), nil
}

const mysqlLongestTime = 839*time.Hour - time.Microsecond

func mysqlTimeText(v value.Value) (string, error) {
	months, days, micros := v.Interval()
	longest := mysqlLongestTime.Microseconds()
	wholeDays := int64(months)*30 + int64(days)
	if max(wholeDays, -wholeDays) > longest/value.MicrosPerDay {
		return "", errUnfit
	}
	micros += wholeDays * value.MicrosPerDay
	if micros > longest || micros < -longest {
		return "", errUnfit
	}
	sign := ""
	if micros < 0 {
		sign = "-"
		micros = -micros
	}
	seconds := micros / 1e6
	return fmt.Sprintf("%s%02d:%02d:%02d.%06d", sign, seconds/3600, seconds/60%60, seconds%60, micros%1e6), nil
}

func mysqlDateText(v value.Value) (string, error) {
	if v.Int() == value.Infinity || v.Int() == -value.Infinity {
		return "", errUnfit
	}
	moment := time.UnixMicro(v.Int())
	layout := "2006-01-02 15:04:05.000000"
	if v.Kind() == value.Date {
		moment = time.Unix(v.Int()*86400, 0)
		layout = time.DateOnly
	}
	moment = moment.UTC()
	if moment.Year() < 0 || moment.Year() > 9999 {
		return "", errUnfit
	}
	return moment.Format(layout), nil
}
