package upstream

import (
	"strings"

	"github.com/ingestd/ingestd/internal/value"
)

func timeDecoder(n native, as value.Type) (decoder, Form) {
	own := familyKinds[n.family]
	decode := ownTimeDecoder(n, own)
	switch {
	case as.Kind == own:
		return decode, Exact
	case as.Kind == value.Text && n.family == zonedTimeFamily:
		return parser(as), Loose
	case as.Kind == value.Text:
		return printed(decode, as), Loose
	case n.family == timestampFamily && as.Kind == value.TimestampTZ:
		return ownTimeDecoder(n, as.Kind), Exact
	case n.family == instantFamily && as.Kind == value.Timestamp && n.mysql: // Canal does not name its zone
		return ownTimeDecoder(n, as.Kind), Loose
	case n.family == instantFamily && as.Kind == value.Timestamp:
		return ownTimeDecoder(n, as.Kind), Exact
	case n.family == timeFamily && as.Kind == value.Interval, n.family == intervalFamily && n.mysql && as.Kind == value.Time:
		return parser(as), Exact
	}
	return nil, Unreadable
}

// ownTimeDecoder takes a time without a zone to be in UTC, as the session is.
func ownTimeDecoder(n native, kind value.Kind) decoder {
	switch n.family {
	case intervalFamily:
		return parser(value.Type{Kind: kind})
	case zonedTimeFamily:
		return decodeZonedTime
	case timeFamily:
		return func(text string) (value.Value, error) { return value.ParseTime(kind, text) }
	}
	return func(text string) (value.Value, error) {
		if !n.mysql || len(text) < len("0000-00-00") {
			return value.ParseTime(kind, text)
		}
		namesNoDay := text[5:7] == "00" || text[8:10] == "00"
		switch {
		case namesNoDay && n.notNull: // Debezium sends the epoch or the default, and others send NULL
			return value.Value{}, errUnfit
		case namesNoDay:
			return value.Value{}, nil
		case strings.HasPrefix(text, "0000"):
			text = "0001" + text[4:] + " BC"
		}
		return value.ParseTime(kind, text)
	}
}

// decodeZonedTime returns the time of day in UTC.
func decodeZonedTime(text string) (value.Value, error) {
	instant, err := value.ParseTime(value.TimestampTZ, "1970-01-02 "+text)
	return value.FromInt(value.Time, instant.Int()%value.MicrosPerDay), err
}
