package format

import (
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"regexp"
	"strings"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/value"
)

var errNoTimeOfDay = errors.New("the value is out of range for type time; if it is a span, as MySQL's TIME is, declare the column as interval")

var (
	// clockSpan matches a signed count of hours, minutes and seconds.
	clockSpan = regexp.MustCompile(`^-?\d+:[0-5]\d:[0-5]\d(\.\d{1,6})?$`)
	// cutDouble matches seconds that fall one nanosecond short of a whole microsecond.
	cutDouble = regexp.MustCompile(`^P[-0-9YMDTH]*\.\d{6}999S$`)
)

func (c *converter) intervalFromString(text string, column *catalog.Column, schema *fieldSchema) (value.Value, error) {
	switch {
	case schema.form == avroDuration:
		return fromAvroDuration(text)
	case isNumber(text): // SQL would take it for seconds, which is a guess
		return timeFromNumber(text, 0, false, column, schema)
	case schema.kind == value.Time:
		text = strings.TrimSuffix(text, "Z")
	case c.dialect == debeziumValues && strings.HasSuffix(text, "999S") && cutDouble.MatchString(text):
		// Debezium holds PostgreSQL's seconds in a double and cuts that at nine digits, so it
		// sends 6.1 as 6.099999999. The nearest microsecond is the source's value.
		return value.ParseInterval(text)
	}
	parsed, err := value.Parse(column.Type, text)
	if err != nil {
		return parsed, fmt.Errorf("%w; the forms are like P1Y2M3DT4H5M6.7S, 1 year 2 mons 3 days 04:05:06.7 and -100:00:00", err)
	}
	return parsed, nil
}

// fromAvroDuration reads months, days and milliseconds, each unsigned in four little-endian bytes.
func fromAvroDuration(text string) (value.Value, error) {
	b, err := base64.StdEncoding.DecodeString(text)
	if err != nil || len(b) != 12 {
		return value.Value{}, errors.New("the value is not the base64 of an Avro duration")
	}
	months := binary.LittleEndian.Uint32(b)
	days := binary.LittleEndian.Uint32(b[4:])
	millis := binary.LittleEndian.Uint32(b[8:])
	if months > math.MaxInt32 || days > math.MaxInt32 {
		return value.Value{}, errors.New("value out of range for type interval")
	}
	return value.NewInterval(int32(months), int32(days), int64(millis)*1000), nil
}
