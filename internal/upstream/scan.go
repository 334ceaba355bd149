package upstream

import (
	"context"
	"fmt"
	"strings"
)

// firstLimit is the size of the first page, when nothing is known of the size of rows.
const firstLimit = 8

func (r *reader) Scan(ctx context.Context, q *Query, visit Visitor) error {
	p, err := newPage(q, visit)
	if err != nil {
		return err
	}
	if key := q.Table.orderColumns(); key != nil {
		s := keysetScan{reader: r, page: p, query: q, key: key, cursor: make([][]byte, len(key)), limit: firstLimit}
		return s.run(ctx)
	}
	if err := r.query(ctx, r.selection(q, nil), nil, p.stream); err != nil {
		return err
	}
	return p.flush()
}

// orderColumns returns the columns that a scan can page by, or nil.
func (t *Table) orderColumns() []*Column {
	var key []*Column
	for _, part := range t.order {
		c := t.Column(part.name)
		if c == nil || c.Denied {
			return nil
		}
		key = append(key, c)
	}
	return key
}

// keysetScan reads a table in the order of its primary key, one statement a page.
//
// The rows after (x, y) are read as those with a = x AND b > y, and then those with a > x.
// Each is one range of the index to any planner. A comparison of rows is not: MySQL filters the
// whole index for it, and PostgreSQL cannot write it for types whose operators are in different schemas.
type keysetScan struct {
	*reader
	page  *page
	query *Query
	key   []*Column

	// cursor is the key of the last row that was taken.
	cursor [][]byte
	limit  int
}

func (s *keysetScan) run(ctx context.Context) error {
	selection := s.selection(s.query, s.key)
	order := s.orderBy()
	// depth counts the columns of the key that the next statement bounds. At first there are none.
	depth := 0
	for {
		where, args := s.after(depth)
		more, err := s.fill(ctx, fmt.Sprintf("%s%s ORDER BY %s LIMIT %d", selection, where, order, s.limit), args)
		if err != nil {
			return err
		}
		if err := s.page.flush(); err != nil {
			return err
		}
		switch {
		case more:
			depth = len(s.key)
		case depth <= 1:
			return nil
		default:
			depth--
		}
	}
}

func (s *keysetScan) orderBy() string {
	var list []string
	for _, part := range s.query.Table.order {
		// A bare name could mean an item of the select list.
		item := "t." + s.dialect.quote(part.name)
		if part.descending {
			item += " DESC"
		}
		list = append(list, item)
	}
	return strings.Join(list, ", ")
}

// after returns the condition for rows that first differ from the cursor in the last of depth columns, and follow it.
func (s *keysetScan) after(depth int) (where string, args []argument) {
	if depth == 0 {
		return "", nil
	}
	var terms []string
	for i, c := range s.key[:depth] {
		operator := ">"
		if i < depth-1 {
			operator = "="
		} else if s.query.Table.order[i].descending {
			operator = "<"
		}
		terms = append(terms, s.dialect.compare(&args, c, operator, string(s.cursor[i])))
	}
	return " WHERE " + strings.Join(terms, " AND "), args
}

// fill reads a statement's rows into the page, and reports whether its range may have more.
// Rows that do not fit are dropped and read again, so the limit follows the size of rows.
func (s *keysetScan) fill(ctx context.Context, sql string, args []argument) (more bool, err error) {
	received := 0
	err = s.session.query(ctx, sql, args, func(cells [][]byte) error {
		received++
		if s.page.full() {
			return nil
		}
		s.page.add(cells)
		for i, cell := range cells[len(s.query.Fields):] {
			s.cursor[i] = append(s.cursor[i][:0], cell...)
		}
		return nil
	})
	if err != nil {
		return false, err
	}
	taken := len(s.page.rows)
	more = received == s.limit || taken < received
	if more {
		rowBytes := len(s.page.text)/taken + 1
		s.limit = max(1, min(pageBytes/rowBytes, 4*taken, pageRows))
	}
	return more, nil
}
