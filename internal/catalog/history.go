package catalog

import (
	"bytes"
	"time"

	"github.com/ingestd/ingestd/internal/value"
)

// Migration is one entry in the history of a mirrored table: a schema that its events have
// had, or a DDL statement. Package mirror derives the table's columns from that history.
type Migration struct {
	// At is the earliest point at which it is known to hold.
	At Point `json:"at,omitzero"`

	// Fields are those of a schema.
	Fields []Field `json:"fields,omitempty"`
	// Appends says that the source adds columns only at the end, as PostgreSQL does.
	Appends bool `json:"appends,omitempty"`
	// Adopted marks the columns of a table from data format 1, which kept no history. Its rows were written before the time Until.
	Adopted bool  `json:"adopted,omitempty"`
	Until   int64 `json:"until,omitempty"`
	// Overlaps says that it is not provably later than that, so the adopted rows may have come after it.
	Overlaps bool `json:"overlaps,omitempty"`
	// Implied marks a schema that was found to have come back only after its events were applied.
	Implied bool `json:"implied,omitempty"`

	// Alterations are those of a statement, and Statement is a hash that tells its copies.
	Alterations []Alteration `json:"alterations,omitempty"`
	Statement   uint64       `json:"statement,omitempty"`
}

// IsDDL reports whether the migration is a statement, and not a schema.
func (m *Migration) IsDDL() bool { return m.Alterations != nil }

// Field is a column as one schema has it.
type Field struct {
	Name string `json:"name"`
	// Type is unset for an excluded column whose type ingestd does not know.
	Type value.Type `json:"type,omitzero"`
	// Initial is what older rows hold, should the column be new in this schema. Nil is NULL.
	Initial *Initial `json:"initial,omitempty"`
	// Was is its name in the schema before, where the upstream's catalog has shown a rename.
	Was string `json:"was,omitempty"`
	// Added says that the catalog has shown it not to be a column of that schema under a new name.
	Added bool `json:"added,omitempty"`
	// Masked says that the connector masks or cuts its values, so the upstream's must not take their place.
	Masked bool `json:"masked,omitempty"`
	// Lineage is that of the column that the field is stored in, or empty.
	Lineage string `json:"lineage,omitempty"`
}

// Alteration renames a column, or with no From adds one, or with no To drops one.
type Alteration struct {
	From string `json:"from,omitempty"`
	To   string `json:"to,omitempty"`
	// Default says what an added column holds in older rows, and Text is the constant if there is one.
	Default DefaultKind `json:"default,omitempty"`
	Text    string      `json:"text,omitempty"`
}

// DefaultKind is the form of a default in DDL. It is empty if the default is no constant.
type DefaultKind string

// The forms of constant defaults.
const (
	NullDefault   DefaultKind = "null"
	NumberDefault DefaultKind = "number"
	StringDefault DefaultKind = "string"
)

// Point is where a message stands in its source's log. The zero Point is in no order.
type Point struct {
	Position []byte `json:"position,omitempty"`
	// Time is the source's, in Unix milliseconds, or zero.
	Time   int64  `json:"time,omitempty"`
	Server uint32 `json:"server,omitempty"`
	// Snapshot says that the row was read from the table, and Binlog that the log is MySQL's.
	Snapshot bool `json:"snapshot,omitempty"`
	Binlog   bool `json:"binlog,omitempty"`
}

// Ordered reports whether the point can be before or after any other.
func (p *Point) Ordered() bool { return p.Position != nil || p.Time != 0 }

// ClockSlack is how far, in milliseconds, times can contradict the order of one log. A snapshot has
// the connector's clock, and a binlog may have the times at which statements began.
const ClockSlack = int64(time.Minute / time.Millisecond)

// Before reports whether p is provably earlier than q. DDL locks its table, so the changes
// on either side of it are in the order of their positions, unless those have started again.
func (p *Point) Before(q *Point) bool {
	timed := p.Time != 0 && q.Time != 0
	sameServer := p.Server == q.Server || p.Server == 0 || q.Server == 0
	if p.Position == nil || len(p.Position) != len(q.Position) || !sameServer {
		return timed && p.Time < q.Time
	}
	order := bytes.Compare(p.Position, q.Position)
	if order > 0 || order == 0 && (!p.Snapshot || q.Snapshot) {
		return timed && p.Time+ClockSlack < q.Time
	}
	if p.Binlog || p.Snapshot || q.Snapshot {
		return !timed || p.Time <= q.Time+ClockSlack
	}
	return !timed || p.Time <= q.Time
}
