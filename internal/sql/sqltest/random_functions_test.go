package sqltest

import (
	"fmt"
	"strings"
)

// The calls here are written as forms are. Each is only printed, so its type need not be a family.
// A member that is added to an object is named so that it comes last in jsonb's order too.

var scalarCalls = []string{
	"{integer[]} || {integer[]}", "{integer[]} || {bigint}", "{text}::text || {text[]}", "array_cat({text[]}, {text[]})",
	"{integer[]} @> {integer[]}", "{text[]} <@ {text[]}", "{integer[]} && {integer[]}",
	"cardinality({text[]})", "array_length({integer[]}, 1)", "array_upper({text[]}, 1)", "array_dims({integer[]})",
	"array_position({integer[]}, {bigint})", "array_positions({text[]}, {text})", "array_remove({integer[]}, {bigint})",
	"array_replace({text[]}, {text}, {text})", "array_to_string({text[]}, {text}, {text})", "string_to_array({text}, {text}, {text})",

	"format('%s|%L|%-4s|%1$L', {text}, {decimal}, {date})", "format('%s %L', {integer[]}, {timestamptz})", "quote_ident({text})",
	"quote_literal({text})", "quote_nullable({boolean})", "overlay({text} PLACING {text} FROM 2)", "{text} SIMILAR TO '(a|B)_*%'",
	"regexp_match({text}, '(a)(b)?', 'i')", "regexp_split_to_array({text}, ' *')", "num_nulls({text}, {bigint}, {uuid})",

	"to_json({decimal})", "to_jsonb({text[]})", "row_to_json(ROW({bigint}, {timestamptz}, {interval}, {bytea}))",
	"jsonb_build_object('a', {jsonb}, 'b', {time})", "json_build_array({float8}, {date}, {boolean})",
	"jsonb_set({jsonb}, ARRAY['b', 'c'], {jsonb})", "jsonb_set({jsonb}, ARRAY['0'], {jsonb}, false)", "jsonb_insert({jsonb}, ARRAY['-1'], {jsonb})",
	"{jsonb} #- ARRAY['b', 'c']", "{jsonb} - {text[]}", "{jsonb} || jsonb_build_object('zz', {bigint})", "{jsonb} #> {text[]}",
	"{jsonb} ?| {text[]}", "{jsonb} ?& {text[]}", "{jsonb} ? {text}", "{jsonb} @> {jsonb}", "jsonb_pretty({jsonb})",
	"jsonb_strip_nulls(jsonb_build_object('a', {text}, 'b', {jsonb}))",

	"to_char({decimal}, 'FM9,990.99')", "to_char({decimal}, '999.9S')", "to_char({bigint}, '0000MI')", "to_char({decimal}, '99D99PR')",
	"width_bucket({decimal}, -2, 7, 4)", "width_bucket({double precision}, 3, 0, 5)", "gcd({bigint}, {bigint})", "trim_scale({decimal})",

	"make_interval(days => ({bigint} % 100)::int, secs => {double precision})", "justify_interval({interval})", "justify_hours({interval})",
	"to_char({timestamptz}, 'FMDay DDth Mon IYYY-IW HH12:MI:SS.FF2 am OF')", "to_char({interval}, 'MM DD HH24:MI:SS')",
	"to_date(to_char({date}, 'YYYY DDD'), 'YYYY DDD')", "date_bin('90 minutes', {timestamp}, '1970-01-01 00:10')",
	"date_trunc('day', {timestamptz}, 'America/New_York')", "{timestamp} AT TIME ZONE 'Asia/Kolkata'", "{timestamptz} AT TIME ZONE 'UTC+3'",
}

var setCalls = []string{
	"generate_subscripts({text[]}, 1)", "information_schema._pg_expandarray({integer[]})", "string_to_table({text}, ' ')",
	"regexp_matches({text}, '[a-z]', 'g')", "regexp_split_to_table({text}, 'b')",
	"generate_series({decimal} % 3, 3, 0.75)", "generate_series({date} - 2, '1970-01-03'::date, '36 hours')",
	"jsonb_each(jsonb_build_object('bb', {jsonb}, 'c', {text}))", "json_each_text(json_build_object('bb', {decimal}, 'c', {text}))",
	"jsonb_array_elements({jsonb} || '[]')", "jsonb_array_elements_text(to_jsonb({text[]}))", "jsonb_object_keys({jsonb})",
}

// groupCalls have one argument that comes from the rows, which is written %s, so that ordering by it settles the result.
var groupCalls = map[family][]string{
	ints: {
		"bit_and(%s)", "bit_or(%s)", "bit_xor(%s)", "variance(%s)", "stddev_pop(%s)", "regr_count(%s, %s)", "array_agg(DISTINCT %s)",
		"percentile_cont(0.3) WITHIN GROUP (ORDER BY %s)", "percentile_disc(ARRAY[0, 0.5, 1]) WITHIN GROUP (ORDER BY %s DESC)",
	},
	decimals: {"stddev(%s)", "var_pop(%s)", "jsonb_agg(%s ORDER BY %s)"},
	shares:   {"stddev(%s ORDER BY %s)", "corr(%s, %s * %s ORDER BY %s)", "covar_samp(%s, 1 - %s ORDER BY %s)"},
	texts:    {"mode() WITHIN GROUP (ORDER BY %s)", "json_agg(DISTINCT %s)", "json_object_agg(coalesce(%s, ''), %s ORDER BY %s)"},
	instants: {"json_agg(%s ORDER BY %s DESC)", "percentile_disc(0.5) WITHIN GROUP (ORDER BY %s)"},
	spans:    {"percentile_cont(0.25) WITHIN GROUP (ORDER BY %s)"},
}

// functionCall returns a query that applies one function to the rows of a table.
func (g *generator) functionCall(t *table) statement {
	s := g.scopeOf(t, "").nested(0)
	var sql string
	switch n := g.IntN(10); {
	case n < 2:
		sql = fmt.Sprintf("SELECT f.* FROM %s, %s WITH ORDINALITY f", t.name, g.fill(s, pick(g, setCalls...), 1))
	case n < 4:
		f := pick(g, ints, ints, decimals, shares, texts, instants, spans)
		call := strings.ReplaceAll(pick(g, groupCalls[f]...), "%s", oneSpelling(f, g.expr(s, f, 1)))
		sql = fmt.Sprintf("SELECT %s AS c0 FROM %s", call, t.name) + when(g.chance(50), " GROUP BY "+pick(g, s.terms...).sql)
	default:
		sql = fmt.Sprintf("SELECT %s AS c0 FROM %s", g.fill(s, pick(g, scalarCalls...), 1), t.name)
	}
	return statement{kind: "function", sql: sql}
}
