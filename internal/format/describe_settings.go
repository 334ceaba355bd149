package format

import "github.com/ingestd/ingestd/internal/change"

// Lack is a setting that a connector is seen not to have, and what that costs.
type Lack struct{ Setting, Effect string }

// SchemaLacks returns what the schema of the message that was described last shows of its connector.
func (d *Describer) SchemaLacks() (lacks []Lack) {
	info := &d.decoder.info
	if info.schema == nil || d.decoder.convert.literal || !info.postgres && d.decoder.result.Version.Log != change.Binlog {
		return nil
	}
	for _, c := range info.schema.columns {
		switch c.logicalType {
		case "io.debezium.time.MicroDuration":
			lacks = append(lacks, Lack{"interval.handling.mode=string", "an interval's months and days arrive as hours"})
		case "org.apache.kafka.connect.data.Time", "org.apache.kafka.connect.data.Timestamp":
			lacks = append(lacks, Lack{"time.precision.mode=adaptive_time_microseconds", "times are cut to milliseconds"})
		}
	}
	return lacks
}

// LacksOldRow reports whether the message is an update from PostgreSQL without the old row. Its table's deletes then have only a key.
func (d *Describer) LacksOldRow() bool { return d.decoder.result.NoBefore }

// KeyOnlyDeleteLacks is for a delete that is known to have only its key. A nullable column is NULL there, unless the converter has replaced that.
func (d *Describer) KeyOnlyDeleteLacks() []Lack {
	if s := d.decoder.info.schema; s != nil {
		for _, c := range s.columns {
			if c.optional && c.fallback != nil && string(c.fallback) != "null" && d.allAre(c.name, c.fallback) {
				return []Lack{{"value.converter.replace.null.with.default=false", "a NULL arrives as its column's default"}}
			}
		}
	}
	return nil
}
