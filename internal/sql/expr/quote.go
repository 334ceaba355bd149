package expr

import (
	"iter"
	"slices"
	"strings"

	"github.com/ingestd/ingestd/internal/value"
)

// quotedKeywords are the words that PostgreSQL 15 does not take as a name everywhere, in order.
var quotedKeywords = strings.Fields(`all analyse analyze and any array as asc asymmetric authorization between bigint binary bit boolean both case cast char character
	check coalesce collate collation column concurrently constraint create cross current_catalog current_date current_role
	current_schema current_time current_timestamp current_user dec decimal default deferrable desc distinct do else end except exists
	extract false fetch float for foreign freeze from full grant greatest group grouping having ilike in initially inner inout int
	integer intersect interval into is isnull join lateral leading least left like limit localtime localtimestamp national natural
	nchar none normalize not notnull null nullif numeric offset on only or order out outer overlaps overlay placing position
	precision primary real references returning right row select session_user setof similar smallint some substring symmetric table
	tablesample then time timestamp to trailing treat trim true union unique user using values varchar variadic verbose when where
	window with xmlattributes xmlconcat xmlelement xmlexists xmlforest xmlnamespaces xmlparse xmlpi xmlroot xmlserialize xmltable`)

// QuotedKeywords yields the words that QuoteIdent puts in quotes.
func QuotedKeywords() iter.Seq[string] { return slices.Values(quotedKeywords) }

// QuoteIdent writes a name for PostgreSQL to read, in double quotes if it needs them.
func QuoteIdent(name string) string {
	_, isKeyword := slices.BinarySearch(quotedKeywords, name)
	if name != "" && !isKeyword && name[0] > '9' && strings.Trim(name, "abcdefghijklmnopqrstuvwxyz_0123456789") == "" {
		return name
	}
	return `"` + strings.ReplaceAll(name, `"`, `""`) + `"`
}

func quoteLiteral(s string) string {
	quoted := "'" + strings.ReplaceAll(s, "'", "''") + "'"
	if strings.Contains(s, `\`) {
		return "E" + strings.ReplaceAll(quoted, `\`, `\\`)
	}
	return quoted
}

func quoteOverloads() []overload {
	return []overload{
		def1("quote_ident", tText, tText, func(v value.Value) (value.Value, error) { return newText(QuoteIdent(v.Str())) }),
		def1("quote_literal", tText, tText, func(v value.Value) (value.Value, error) { return newText(quoteLiteral(v.Str())) }),
		defWithNulls("quote_nullable", []value.Type{tText}, tText, func(_ *Env, args meteredArgs) (value.Value, error) {
			if args[0].IsNull() {
				return value.NewText("NULL"), nil
			}
			return newText(quoteLiteral(args[0].Str()))
		}),
	}
}

// ofText is a function whose one argument, of any type, is cast to text.
func ofText(name string, args []*Expr) (*Expr, error) {
	if len(args) != 1 {
		return nil, nil
	}
	text, err := cast(args[0], tText, explicit)
	if err != nil {
		return nil, err
	}
	return invoke(name, text)
}
