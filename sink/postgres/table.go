package postgres

import (
	"context"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/ingestd/ingestd/internal/value"
	"github.com/ingestd/ingestd/sink/outbound"
)

// typeOf returns a column's type in PostgreSQL, whose json has no equality for a key to use, and whose jsonb has another.
func (s *sink) typeOf(at int) value.Type {
	t := s.table.Columns[at].Type
	if t.Scalar().Kind == value.JSON && s.table.InKey(at) {
		return value.Type{Kind: value.Text}
	}
	return t
}

func typeName(t value.Type) string {
	switch t.Kind {
	case value.Array:
		return typeName(t.Element()) + "[]"
	case value.Double:
		return "double precision"
	}
	return t.String()
}

func (s *sink) keyList() string {
	var key []string
	for _, at := range s.table.Key {
		key = append(key, s.columns[at])
	}
	return strings.Join(key, ", ")
}

// create leaves out NOT NULL: ingestd enforces it already, and it would reject rows once
// ingestd has dropped the column.
func (s *sink) create(ctx context.Context) error {
	var columns strings.Builder
	for at, name := range s.columns {
		fmt.Fprintf(&columns, "%s %s, ", name, typeName(s.typeOf(at)))
		s.isJSONB[at] = s.typeOf(at).Scalar() == value.JSONB
	}
	_, err := s.exec(ctx, "create it", fmt.Sprintf("CREATE TABLE %s (%sPRIMARY KEY (%s))", s.target, &columns, s.keyList()))
	return err
}

// column is one that the destination has.
type column struct {
	Name, Type string
	// Required says that it is NOT NULL and has no default.
	Required bool
}

// migrate alters the table to take the rows. It voids the bookmark if the table has lost values that were delivered.
func (s *sink) migrate(ctx context.Context, bookmark *outbound.Bookmark) error {
	var have []column
	err := s.call(ctx, "read its columns", func(ctx context.Context) (err error) {
		rows, _ := s.conn.Query(ctx, `SELECT attname::text, format_type(atttypid, atttypmod), attnotnull AND NOT atthasdef AND attidentity = ''
			FROM pg_attribute WHERE attrelid = to_regclass($1) AND attnum > 0 AND NOT attisdropped`, s.target)
		have, err = pgx.CollectRows(rows, pgx.RowToStructByPos[column])
		return err
	})
	if err != nil {
		return err
	}
	if bookmark == nil {
		bookmark = new(outbound.Bookmark)
	}
	steps, err := s.alterations(have, bookmark)
	if err != nil {
		return err
	}
	for _, step := range steps {
		if err := s.rewrite(ctx, step, "ALTER TABLE "+s.target+" "+step); err != nil {
			return err
		}
	}
	return s.checkKey(ctx)
}

// timePrecision matches the types of times and intervals that keep less than microseconds.
var timePrecision = regexp.MustCompile(`^(?:time|timestamp|interval[a-z ]*)\(([0-5])\)`)

// alterations returns the ALTER TABLE clauses that make the columns in have fit the
// table. It follows renames by the column IDs in the bookmark.
func (s *sink) alterations(have []column, bookmark *outbound.Bookmark) (steps []string, err error) {
	quote := func(name string) string { return pgx.Identifier{name}.Sanitize() }
	sameTable := bookmark.Table == s.table.Bookmark().Table
	for at, c := range s.table.Columns {
		name := s.columns[at]
		want := s.typeOf(at)
		i := slices.IndexFunc(have, func(h column) bool { return h.Name == c.Name })
		if i < 0 && sameTable {
			i = slices.IndexFunc(have, func(h column) bool {
				id, delivered := bookmark.Columns[h.Name]
				return delivered && id == c.ID && s.table.Column(h.Name) < 0
			})
			if i >= 0 {
				steps = append(steps, "RENAME COLUMN "+quote(have[i].Name)+" TO "+name)
				have[i].Name = c.Name
			}
		}
		if i < 0 {
			if _, delivered := bookmark.Columns[c.Name]; delivered {
				// The column's delivered values are gone, so only a snapshot can restore them.
				bookmark.Epoch, bookmark.Sink = 0, 0
			}
			steps = append(steps, "ADD COLUMN "+name+" "+typeName(want))
			s.isJSONB[at] = want.Scalar() == value.JSONB
			continue
		}
		if have[i].Required && !c.NotNull && !s.table.InKey(at) {
			steps = append(steps, "ALTER COLUMN "+name+" DROP NOT NULL")
		}
		if digits := timePrecision.FindStringSubmatch(have[i].Type); digits != nil {
			s.resolution[at] = int64(math.Pow10(6 - int(digits[1][0]-'0')))
		}
		// Text holds anything. A type that ingestd does not know is its owner's choice, and so is an array for what is none here.
		got, unknown := value.ParseType(have[i].Type)
		s.isJSONB[at] = got.Scalar() == value.JSONB
		switch {
		case value.ArrayToJSON(got, want):
			// PostgreSQL writes some elements in other ways than ingestd, so a snapshot follows.
			steps = append(steps, "ALTER COLUMN "+name+" TYPE "+typeName(want)+" USING to_"+typeName(want)+"("+name+")")
			s.isJSONB[at] = want == value.JSONB
			bookmark.Epoch, bookmark.Sink = 0, 0
		case unknown != nil, got.Kind == value.Array && want.Kind != value.Array, got.Scalar() == value.Type{Kind: value.Text}, value.Widens(want, got):
		case value.Widens(got, want):
			steps = append(steps, "ALTER COLUMN "+name+" TYPE "+typeName(want))
		default:
			return nil, fmt.Errorf("column %q of table %q in PostgreSQL is of type %s, which cannot hold ingestd's %s; alter or drop it there", c.Name, s.Table, have[i].Type, want)
		}
	}
	if err := s.checkLeftovers(have, bookmark); err != nil {
		return nil, err
	}
	for _, h := range have {
		if h.Required && s.table.Column(h.Name) < 0 {
			steps = append(steps, "ALTER COLUMN "+quote(h.Name)+" DROP NOT NULL")
		}
	}
	return steps, nil
}

// checkLeftovers refuses a required column that ingestd never wrote, as it may not drop
// that column's NOT NULL.
func (s *sink) checkLeftovers(have []column, bookmark *outbound.Bookmark) error {
	for _, h := range have {
		if _, delivered := bookmark.Columns[h.Name]; h.Required && !delivered && s.table.Column(h.Name) < 0 {
			return fmt.Errorf("column %q of table %q in PostgreSQL is NOT NULL, and ingestd has no value for it; give it a default there", h.Name, s.Table)
		}
	}
	return nil
}

// checkKey requires a unique index on the key, both to find rows and to detect duplicates.
func (s *sink) checkKey(ctx context.Context) error {
	var key []string
	for _, at := range s.table.Key {
		key = append(key, s.table.Columns[at].Name)
	}
	tag, err := s.exec(ctx, "read its indexes", `
		SELECT FROM pg_index, LATERAL (SELECT array_agg(attname::text) FROM pg_attribute WHERE attrelid = indrelid AND attnum = ANY ((indkey::int2[])[0:indnkeyatts - 1])) a (names)
		WHERE indrelid = to_regclass($1) AND indisunique AND indisvalid AND indpred IS NULL AND indexprs IS NULL AND names @> $2::text[] AND names <@ $2::text[]`, s.target, key)
	if err == nil && tag.RowsAffected() == 0 {
		return fmt.Errorf("table %q in PostgreSQL has no primary key or unique index on (%s); add one, or drop the table", s.Table, s.keyList())
	}
	return err
}
