package pgcatalog

import (
	_ "embed"
	"fmt"
	"strconv"
	"strings"
	"sync"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/value"
)

//go:embed relations.txt
var relationsText string

// A definition is a system relation's entry in relations.txt.
type definition struct {
	class
	fullName string
	// scanned is the class's columns, and then a table's hidden tableoid.
	scanned   []catalog.Column
	defaults  []value.Value
	positions map[string]int
}

var definitions = sync.OnceValue(func() (all []*definition) {
	for _, paragraph := range strings.Split(relationsText, "\n\n")[1:] {
		all = append(all, newDefinition(strings.Fields(paragraph)))
	}
	return all
})

func must[T any](v T, err error) T {
	if err != nil {
		panic(fmt.Sprintf("pgcatalog: relations.txt: %v", err))
	}
	return v
}

func newDefinition(words []string) *definition {
	schema, name, _ := strings.Cut(words[0], ".")
	d := &definition{fullName: words[0], positions: map[string]int{}}
	d.class = class{oid: must(strconv.ParseInt(words[1], 10, 32)), name: name, schema: pgCatalog, kind: words[2]}
	if schema == informationSchema.name {
		d.schema = informationSchema
	}
	for at, word := range words[3:] {
		column, initial := parseColumn(word)
		d.positions[column.Name] = at
		d.scanned = append(d.scanned, column)
		d.defaults = append(d.defaults, initial)
	}
	if d.kind == kindTable {
		d.scanned = append(d.scanned, catalog.Column{Name: "tableoid", Type: value.OID, NotNull: true, Hidden: true})
		d.defaults = append(d.defaults, value.NewInt(d.oid))
	}
	for at := range len(d.positions) {
		d.columns = append(d.columns, &d.scanned[at])
	}
	return d
}

func parseColumn(word string) (c catalog.Column, initial value.Value) {
	word, text, hasDefault := strings.Cut(word, "=")
	word, c.NotNull = strings.CutSuffix(word, "!")
	c.Name, word, _ = strings.Cut(word, ":")
	c.Type = must(value.ParseCastType(word))
	switch {
	case hasDefault:
		return c, must(value.Parse(c.Type, text))
	case !c.NotNull:
		return c, null
	case c.Type == value.RegProc:
		return c, noObject
	case c.Type.Kind == value.Array:
		return c, value.NewVector()
	}
	return c, value.FromInt(c.Type.Kind, 0) // which is also false, and an empty string
}
