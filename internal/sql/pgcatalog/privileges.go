package pgcatalog

import (
	"slices"
	"strings"

	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// Every user may read every table, and one who is granted writes may change the rows of all that can be changed.
// Nobody creates or alters anything through SQL.

// grant returns an entry of an access control list. An empty role is everyone.
func grant(role, privileges string) value.Value {
	return value.NewText(role + "=" + privileges + "/" + owner)
}

// privileges says of each one that a kind of object has whether it is held.
type privileges map[string]bool

// A privilegeLookup returns a user's privileges on what the arguments name, or nil for an unknown OID.
type privilegeLookup func(v viewpoint, object []value.Value, mayWrite bool) (privileges, error)

func tablePrivileges(v viewpoint, object []value.Value, mayWrite bool) (privileges, error) {
	oid, err := relationKind.resolve(v, object[0])
	c := v.objects().classByOID[oid]
	if c == nil {
		return nil, err
	}
	if len(object) > 1 {
		err = c.checkColumn(object[1])
	}
	writes := mayWrite && c.writable()
	return privileges{"select": true, "insert": writes, "update": writes, "delete": writes, "truncate": false, "references": false, "trigger": false}, err
}

func schemaPrivileges(v viewpoint, object []value.Value, _ bool) (privileges, error) {
	oid, err := schemaKind.resolve(v, quoted(object[0]))
	if schemaName(v, oid) == "" {
		return nil, err
	}
	return privileges{"usage": true, "create": false}, nil
}

// databasePrivileges takes any name, as connecting does.
func databasePrivileges(_ viewpoint, object []value.Value, _ bool) (privileges, error) {
	if object[0].Kind() == value.Int && object[0].Int() != databaseOID {
		return nil, nil
	}
	return privileges{"connect": true, "create": false, "temporary": false, "temp": false}, nil
}

func functionPrivileges(v viewpoint, object []value.Value, _ bool) (privileges, error) {
	if functionName(v, object[0].Int()) == "" {
		return nil, nil
	}
	return privileges{"execute": true}, nil
}

// quoted turns an argument that is a name as it stands into one in SQL's syntax.
func quoted(arg value.Value) value.Value {
	if arg.Kind() != value.Text {
		return arg
	}
	return value.NewText(expr.QuoteIdent(arg.Str()))
}

// holdsAny answers for a list of privileges with commas between them.
func (held privileges) holdsAny(list string) (value.Value, error) {
	holds := false
	for asked := range strings.SplitSeq(strings.ToLower(list), ",") {
		name, toGrant := strings.CutSuffix(strings.TrimSpace(asked), " with grant option")
		has, known := held[name]
		if !known {
			return null, sqlerr.New(sqlerr.InvalidParameter, "unrecognized privilege type: %.80q", asked)
		}
		holds = holds || has && !toGrant
	}
	return value.NewBool(holds), nil
}

// inquiry defines a function of an optional user, then an object that is given in any of some ways, and then privileges.
func inquiry(names string, lookup privilegeLookup, ways ...[]value.Type) (all []function) {
	eval := func(c call) (value.Value, error) {
		args, mayWrite := c.args, c.session.MayWrite()
		if len(args) > len(ways[0])+1 {
			oid, err := roleKind.resolve(c.viewpoint, quoted(args[0]))
			if err != nil {
				return null, err
			}
			args, mayWrite = args[1:], mayWrite && oid == c.sessionRole().oid
		}
		held, err := lookup(c.viewpoint, args[:len(args)-1], mayWrite)
		if held == nil || err != nil {
			return null, err
		}
		return held.holdsAny(args[len(args)-1].Str())
	}
	for _, user := range [][]value.Type{nil, {tText}, {value.OID}} {
		for _, object := range ways {
			all = append(all, define(names, tBool, eval, slices.Concat(user, object, []value.Type{tText})...))
		}
	}
	return all
}

func hasRole(c call) (value.Value, error) {
	user := c.sessionRole().oid
	var err error
	if len(c.args) == 3 {
		if user, err = roleKind.resolve(c.viewpoint, quoted(c.args[0])); err != nil {
			return null, err
		}
	}
	asked, err := roleKind.resolve(c.viewpoint, quoted(c.args[len(c.args)-2]))
	if err != nil {
		return null, err
	}
	return privileges{"member": asked == user, "usage": asked == user}.holdsAny(c.args[len(c.args)-1].Str())
}

// defaultPrivileges has, by acldefault's code for a kind of object, those of its owner and those of everyone.
var defaultPrivileges = map[string]struct{ owner, everyone string }{
	"c": {}, "r": {"arwdDxt", ""}, "s": {"rwU", ""}, "d": {"CTc", "Tc"}, "f": {"X", "X"}, "l": {"U", "U"}, "L": {"rw", ""},
	"n": {"UC", ""}, "p": {"sA", ""}, "t": {"C", ""}, "F": {"U", ""}, "S": {"U", ""}, "T": {"U", "U"},
}

func defaultACL(c call) (value.Value, error) {
	defaults, known := defaultPrivileges[c.args[0].Str()]
	if !known {
		return null, sqlerr.New(sqlerr.InvalidParameter, "unrecognized object type abbreviation: %.80q", c.args[0].Str())
	}
	var entries []value.Value
	if defaults.everyone != "" {
		entries = append(entries, grant("", defaults.everyone))
	}
	if defaults.owner != "" {
		entries = append(entries, grant(owner, defaults.owner))
	}
	return value.NewArray(entries...), nil
}

func privilegeFunctions() []function {
	byName, byOID := []value.Type{tText}, []value.Type{value.OID}
	all := slices.Concat(
		inquiry("has_table_privilege has_any_column_privilege", tablePrivileges, byName, byOID),
		inquiry("has_column_privilege", tablePrivileges,
			[]value.Type{tText, tText}, []value.Type{tText, value.Smallint}, []value.Type{value.OID, tText}, []value.Type{value.OID, value.Smallint}),
		inquiry("has_schema_privilege", schemaPrivileges, byName, byOID),
		inquiry("has_database_privilege", databasePrivileges, byName, byOID),
		inquiry("has_function_privilege", functionPrivileges, byOID),
	)
	for _, user := range [][]value.Type{nil, byName, byOID} {
		for _, asked := range [][]value.Type{byName, byOID} {
			all = append(all, define("pg_has_role", tBool, hasRole, slices.Concat(user, asked, byName)...))
		}
	}
	return append(all, define("acldefault", value.ArrayOf(tText), defaultACL, value.Char, value.OID))
}
