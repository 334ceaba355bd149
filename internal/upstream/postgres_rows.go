package upstream

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/ingestd/ingestd/internal/value"
)

type postgresDialect struct{}

func (postgresDialect) quote(name string) string {
	return `"` + strings.ReplaceAll(name, `"`, `""`) + `"`
}

func (d postgresDialect) from(t *Table, _ bool) string {
	name := d.quote(t.qualifier()) + "." + d.quote(t.Bare) + " t"
	if t.Partitioned {
		return name
	}
	return "ONLY " + name // the events of a child by inheritance name the child
}

func (d postgresDialect) field(c *Column) string {
	switch {
	case c.native.family != moneyFamily:
		return d.quote(c.Name)
	case c.native.array:
		return d.quote(c.Name) + "::numeric[]"
	}
	return d.quote(c.Name) + "::numeric" // money's own text depends on the locale
}

func (d postgresDialect) cursor(c *Column) string { return d.field(c) }

func (d postgresDialect) compare(args *[]argument, c *Column, operator, text string) string {
	return d.operand(c, operator) + d.parameter(args, c, text)
}

func (d postgresDialect) among(args *[]argument, c *Column, texts []string) string {
	if len(texts) == 1 {
		return d.compare(args, c, "=", texts[0])
	}
	list := make([]string, len(texts))
	for i, text := range texts {
		list[i] = d.parameter(args, c, text)
	}
	return d.operand(c, "=") + "ANY (ARRAY[" + strings.Join(list, ", ") + "])"
}

// operand returns a column and its type's own operator. Unqualified, citext's would be taken for text's, whose order differs.
func (d postgresDialect) operand(c *Column, operator string) string {
	name := d.quote(c.Name)
	if c.native.cast != "" {
		name += "::" + c.native.cast
	}
	return fmt.Sprintf("%s OPERATOR(%s.%s) ", name, d.quote(c.native.operators), operator)
}

func (postgresDialect) parameter(args *[]argument, c *Column, text string) string {
	if c.native.family == moneyFamily && !c.native.array {
		*args = append(*args, argument{text, numericOID})
		return fmt.Sprintf("$%d::money", len(*args))
	}
	*args = append(*args, argument{text, c.native.oid})
	return fmt.Sprintf("$%d", len(*args))
}

func (db *postgres) Find(ctx context.Context, q *Query, keys [][]value.Value, visit Visitor) error {
	return find(ctx, q, keys, visit, db.lookUpLegal)
}

// lookUpLegal passes over the keys that the server refuses as values of their types, such as
// a label that an enum no longer has.
func (db *postgres) lookUpLegal(ctx context.Context, q *Query, keys []sourceKey, p *page) error {
	refusal := db.lookUp(ctx, q, keys, p)
	if !isBadValue(refusal) {
		return refusal
	}
	var legal []sourceKey
	for _, key := range keys {
		err := db.checkKey(ctx, q, key)
		if err == nil {
			legal = append(legal, key)
		} else if !isBadValue(err) {
			return err
		}
	}
	switch len(legal) {
	case len(keys): // so the fault is in a row, which must not pass for absent
		return refusal
	case 0:
		return nil
	}
	return db.lookUp(ctx, q, legal, p)
}

// checkKey has the server read a key, and no table.
func (db *postgres) checkKey(ctx context.Context, q *Query, key sourceKey) error {
	var args []argument
	var list []string
	for i, texts := range key {
		for _, text := range texts {
			list = append(list, postgresDialect{}.parameter(&args, q.Fields[q.Key[i]].Column, text))
		}
	}
	_, err := db.texts(ctx, "SELECT "+strings.Join(list, ", "), args...)
	return err
}

func isBadValue(err error) bool {
	var refusal *serverError
	return errors.As(err, &refusal) && (strings.HasPrefix(refusal.code, "22") || refusal.code == syntaxError)
}
