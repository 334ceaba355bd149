package upstream

import (
	"context"
	"database/sql/driver"
	"encoding/hex"
	"fmt"
	"strconv"
	"strings"

	"github.com/ingestd/ingestd/internal/value"
)

func (db *mySQL) Find(ctx context.Context, q *Query, keys [][]value.Value, visit Visitor) error {
	return find(ctx, q, keys, visit, db.lookUp)
}

type mysqlDialect struct{}

func (mysqlDialect) quote(name string) string {
	return "`" + strings.ReplaceAll(name, "`", "``") + "`"
}

func (d mysqlDialect) from(t *Table, inOrder bool) string {
	name := d.quote(t.qualifier()) + "." + d.quote(t.Bare) + " t"
	if inOrder {
		return name + " FORCE INDEX (PRIMARY)"
	}
	return name
}

func (d mysqlDialect) field(c *Column) string {
	if c.native.family == bitsFamily {
		return fmt.Sprintf("LPAD(BIN(%s + 0), %d, '0')", d.quote(c.Name), c.native.length)
	}
	return d.quote(c.Name)
}

func (d mysqlDialect) cursor(c *Column) string {
	switch c.native.family {
	case textFamily: // not every character comes back from Unicode as it was
		return "HEX(" + d.quote(c.Name) + ")"
	case enumFamily, setFamily: // an index has them in the order of their numbers
		return "CAST(" + d.quote(c.Name) + " AS UNSIGNED)"
	}
	return d.field(c)
}

func (d mysqlDialect) compare(args *[]argument, c *Column, operator, text string) string {
	name := d.quote(c.Name)
	switch c.native.family {
	case textFamily:
		*args = append(*args, argument{value: text})
		return name + " " + operator + " " + d.collated(c, "UNHEX(?)")
	case enumFamily:
		return d.compareEnum(c, operator, text)
	case setFamily:
		*args = append(*args, argument{value: mysqlInteger(text, 10)})
		return "CAST(" + name + " AS UNSIGNED) " + operator + " ?"
	}
	return name + " " + operator + " " + d.parameter(args, c, text)
}

// compareEnum lists the numbers that qualify, since an index serves only equality for an ENUM.
func (d mysqlDialect) compareEnum(c *Column, operator, text string) string {
	at, _ := strconv.Atoi(text) // the server wrote it
	var numbers []string
	for n := range max(c.native.length, at) + 1 {
		if operator == "=" && n == at || operator == ">" && n > at || operator == "<" && n < at {
			numbers = append(numbers, strconv.Itoa(n))
		}
	}
	if numbers == nil {
		return "FALSE"
	}
	return d.quote(c.Name) + " IN (" + strings.Join(numbers, ", ") + ")"
}

func (d mysqlDialect) among(args *[]argument, c *Column, texts []string) string {
	list := make([]string, len(texts))
	for i, text := range texts {
		list[i] = d.parameter(args, c, text)
	}
	return d.quote(c.Name) + " IN (" + strings.Join(list, ", ") + ")"
}

// parameter gives a text the column's own type. MySQL would compare a string with a number as doubles.
func (d mysqlDialect) parameter(args *[]argument, c *Column, text string) string {
	arg := argument{value: text}
	sql := "?"
	switch c.native.family {
	case intFamily:
		arg.value = mysqlInteger(text, 10)
	case bitsFamily:
		arg.value = mysqlInteger(text, 2)
	case realFamily:
		arg.value, _ = strconv.ParseFloat(text, 32)
	case doubleFamily:
		arg.value, _ = strconv.ParseFloat(text, 64)
	case decimalFamily:
		sql = fmt.Sprintf("CAST(? AS DECIMAL(%d, %d))", c.Type.Size, c.Type.Scale)
	case binaryFamily:
		arg.value = hex.EncodeToString([]byte(text))
		sql = "UNHEX(?)"
	case textFamily, enumFamily, setFamily:
		// A bare parameter would be given the column's character set, and fail if that lacks a character.
		arg.value = hex.EncodeToString([]byte(text))
		sql = d.collated(c, "CONVERT(UNHEX(?) USING utf8mb4)")
	}
	*args = append(*args, arg)
	return sql
}

// collated gives a string the column's character set and collation, so that its index applies.
func (d mysqlDialect) collated(c *Column, sql string) string {
	if c.native.charset == "" {
		return sql
	}
	return fmt.Sprintf("CONVERT(%s USING %s) COLLATE %s", sql, d.quote(c.native.charset), d.quote(c.native.collation))
}

// mysqlInteger returns NULL, which equals nothing, for a number beyond 64 bits.
func mysqlInteger(text string, base int) driver.Value {
	if n, err := strconv.ParseInt(text, base, 64); err == nil {
		return n
	}
	if n, err := strconv.ParseUint(text, base, 64); err == nil {
		return n
	}
	return nil
}
