package pgcatalog

import (
	"slices"
	"strconv"
	"strings"

	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

const (
	invalidName     sqlerr.Code = "42602"
	undefinedSchema sqlerr.Code = "3F000"
)

// noObject is the value of regclass and its like for the OID zero.
var noObject = value.NewNamedOID(0, "-")

// splitNames reads names with a separator between them. One without quotes is folded to lower case. It returns nil for bad syntax.
func splitNames(text string, separator byte) (names []string) {
	for {
		var name string
		text = strings.TrimSpace(text)
		if strings.HasPrefix(text, `"`) {
			t, err := syntax.Lex(text, 0)
			if err != nil {
				return nil
			}
			name, text = t.Text, strings.TrimSpace(text[t.End:])
		} else {
			end := strings.IndexByte(text+string(separator), separator)
			name, text = strings.ToLower(strings.TrimSpace(text[:end])), text[end:]
		}
		if name == "" || text != "" && text[0] != separator {
			return nil
		}
		names = append(names, name)
		if text == "" {
			return names
		}
		text = text[1:]
	}
}

// SplitPath returns the names of the schemas in a value of search_path.
func SplitPath(path string) []string { return splitNames(path, ',') }

// searchPath returns the schemas in the setting that exist. With implicit, it starts with pg_catalog unless that has a place.
func (v viewpoint) searchPath(implicit bool) (path []*namespace) {
	setting, err := v.session.Setting("search_path")
	if err != nil {
		setting = public.name
	}
	for _, name := range SplitPath(setting) {
		n := public
		if name != public.name { // the usual path needs no list of objects
			n = v.objects().namespaceNamed(name)
		}
		if n != nil && !slices.Contains(path, n) {
			path = append(path, n)
		}
	}
	if implicit && !slices.Contains(path, pgCatalog) {
		return slices.Insert(path, 0, pgCatalog)
	}
	return path
}

// onPath returns the first relation of a name on the search path, or nil.
func (v viewpoint) onPath(name string) *class {
	for _, schema := range v.searchPath(true) {
		if c := v.objects().classByName[qualifiedName{schema.name, name}]; c != nil {
			return c
		}
	}
	return nil
}

func (c *class) qualified() string {
	return expr.QuoteIdent(c.schema.name) + "." + expr.QuoteIdent(c.name)
}

// shortName leaves out the schema if the search path finds the relation.
func (v viewpoint) shortName(c *class) string {
	if v.onPath(c.name) == c {
		return expr.QuoteIdent(c.name)
	}
	return c.qualified()
}

// classNamed returns the relation that a name in SQL's syntax means.
func (v viewpoint) classNamed(text string) (c *class, err error) {
	switch names := splitNames(text, '.'); {
	case len(names) == 1:
		c = v.onPath(names[0])
	case len(names) == 2, len(names) == 3 && names[0] == v.session.Database():
		c = v.objects().classByName[qualifiedName{names[len(names)-2], names[len(names)-1]}]
	default:
		return nil, sqlerr.New(invalidName, "%.80q is not a valid name of a relation", text)
	}
	if c == nil {
		return nil, sqlerr.New(sqlerr.UndefinedTable, "relation %.80q does not exist", text)
	}
	return c, nil
}

// An objectKind is what the values of a type such as regclass identify.
type objectKind struct {
	sqlType value.Type
	// name is empty if there is no such object.
	name func(v viewpoint, oid int64) string
	oid  func(v viewpoint, name string) (int64, error)
}

var (
	relationKind = objectKind{value.RegClass, relationName, relationOID}
	typeKind     = objectKind{value.RegType, typeName, typeOID}
	functionKind = objectKind{value.RegProc, functionName, functionOID}
	schemaKind   = objectKind{value.RegNamespace, schemaName, schemaOID}
	roleKind     = objectKind{value.RegRole, roleName, roleOID}
)

func relationName(v viewpoint, oid int64) string {
	if c := v.objects().classByOID[oid]; c != nil {
		return v.shortName(c)
	}
	return ""
}

func relationOID(v viewpoint, name string) (int64, error) {
	c, err := v.classNamed(name)
	if err != nil {
		return 0, err
	}
	return c.oid, nil
}

func typeName(_ viewpoint, oid int64) string {
	if t := typeByOID(oid); t != nil {
		return t.sql
	}
	return ""
}

func typeOID(_ viewpoint, name string) (int64, error) {
	name = strings.TrimPrefix(strings.ToLower(strings.TrimSpace(name)), pgCatalog.name+".")
	if name == "char" { // without quotes it is not pg_type's char
		name = "bpchar"
	}
	if t := find(types(), func(t *pgType) bool { return t.sql == name || t.name == strings.Trim(name, `"`) }); t != nil {
		return t.oid, nil
	}
	element, isArray := strings.CutSuffix(name, "[]")
	if isArray {
		if t := find(types(), func(t *pgType) bool { return t.name == "_"+element }); t != nil {
			return t.oid, nil
		}
	}
	t, err := value.ParseCastType(name)
	if err != nil {
		return 0, err
	}
	return typeOf(t).oid, nil
}

func functionName(_ viewpoint, oid int64) string {
	if p := procedureByOID(oid); p != nil {
		return p.Name
	}
	return ""
}

func functionOID(_ viewpoint, text string) (int64, error) {
	name := strings.TrimPrefix(strings.Join(splitNames(text, '.'), "."), pgCatalog.name+".")
	p := find(procedures(), func(p *procedure) bool { return p.Name == name })
	if p == nil {
		return 0, sqlerr.New(sqlerr.UndefinedFunction, "function %.80q does not exist", text)
	}
	if next := procedureByOID(p.oid + 1); next != nil && next.Name == name {
		return 0, sqlerr.New(sqlerr.AmbiguousFunction, "more than one function is named %q", name)
	}
	return p.oid, nil
}

func schemaName(v viewpoint, oid int64) string {
	if n := find(v.objects().namespaces, func(n *namespace) bool { return n.oid == oid }); n != nil {
		return expr.QuoteIdent(n.name)
	}
	return ""
}

func schemaOID(v viewpoint, text string) (int64, error) {
	if n := v.objects().namespaceNamed(strings.Join(splitNames(text, '.'), ".")); n != nil {
		return n.oid, nil
	}
	return 0, sqlerr.New(undefinedSchema, "schema %.80q does not exist", text)
}

func roleName(v viewpoint, oid int64) string {
	if r := find(v.roles(), func(r *role) bool { return r.oid == oid }); r != nil {
		return expr.QuoteIdent(r.name)
	}
	return ""
}

func roleOID(v viewpoint, text string) (int64, error) {
	name := strings.Join(splitNames(text, '.'), ".")
	if r := find(v.roles(), func(r *role) bool { return r.name == name }); r != nil {
		return r.oid, nil
	}
	return 0, sqlerr.New(sqlerr.UndefinedObject, "role %.80q does not exist", text)
}

// valueOf returns an OID that prints as its object's name, or else as a number.
func (k objectKind) valueOf(v viewpoint, oid int64) value.Value {
	if oid == 0 {
		return noObject
	}
	if name := k.name(v, oid); name != "" {
		return value.NewNamedOID(oid, name)
	}
	return value.NewInt(oid)
}

// resolve returns the OID that an argument has or names.
func (k objectKind) resolve(v viewpoint, arg value.Value) (int64, error) {
	if arg.Kind() == value.Int {
		return arg.Int(), nil
	}
	if arg.Str() == "-" {
		return 0, nil
	}
	if oid, err := strconv.ParseUint(arg.Str(), 10, 32); err == nil {
		return int64(oid), nil
	}
	return k.oid(v, arg.Str())
}

// functions returns the casts to the kind's type and to an array of it, and the lookup that gives NULL for an unknown name.
func (k objectKind) functions() []function {
	cast := func(c call) (value.Value, error) {
		oid, err := k.resolve(c.viewpoint, c.args[0])
		return k.valueOf(c.viewpoint, oid), err
	}
	castArray := func(c call) (value.Value, error) {
		elements := value.NewArray(slices.Collect(c.args[0].Elements())...) // which makes a vector an ordinary array
		return elements.MapElements(func(element value.Value) (value.Value, error) {
			return cast(call{c.viewpoint, []value.Value{element}})
		})
	}
	name := k.sqlType.String()
	return []function{
		define(name+"[]", value.ArrayOf(k.sqlType), castArray, value.ArrayOf(value.OID)),
		define(name+"[]", value.ArrayOf(k.sqlType), castArray, value.ArrayOf(tText)),
		define(name, k.sqlType, cast, value.OID),
		define(name, k.sqlType, cast, tText),
		define("to_"+name, k.sqlType, func(c call) (value.Value, error) {
			if oid, err := k.oid(c.viewpoint, c.args[0].Str()); err == nil {
				return k.valueOf(c.viewpoint, oid), nil
			}
			return null, nil
		}, tText),
	}
}

func nameFunctions() []function {
	// What is built in is in pg_catalog, which is always searched.
	visible := func(name string, k objectKind) function {
		return define(name, tBool, func(c call) (value.Value, error) {
			if k.name(c.viewpoint, c.args[0].Int()) == "" {
				return null, nil
			}
			return value.NewBool(true), nil
		}, value.OID)
	}
	return slices.Concat(relationKind.functions(), typeKind.functions(), functionKind.functions(), schemaKind.functions(), roleKind.functions(),
		ofRelation("pg_table_is_visible", tBool, func(c call, of *class) (value.Value, error) { return value.NewBool(c.onPath(of.name) == of), nil }),
		[]function{
			visible("pg_type_is_visible", typeKind),
			visible("pg_function_is_visible", functionKind),
			define("pg_collation_is_visible pg_opclass_is_visible", tBool, always(value.NewBool(true)), value.OID),
			define("pg_operator_is_visible pg_opfamily_is_visible pg_conversion_is_visible pg_statistics_obj_is_visible pg_ts_config_is_visible "+
				"pg_ts_dict_is_visible pg_ts_parser_is_visible pg_ts_template_is_visible", tBool, always(null), value.OID), // none is listed
			define("pg_get_userbyid", value.Name, func(c call) (value.Value, error) {
				if r := find(c.roles(), func(r *role) bool { return r.oid == c.args[0].Int() }); r != nil {
					return value.NewText(r.name), nil
				}
				return value.NewText("unknown (OID=" + strconv.FormatInt(c.args[0].Int(), 10) + ")"), nil
			}, value.OID),
		})
}

// ofRelation defines a function whose first argument is a relation's OID or name. It is NULL for an unknown OID.
func ofRelation(names string, result value.Type, eval func(call, *class) (value.Value, error), more ...value.Type) []function {
	resolved := func(c call) (value.Value, error) {
		oid, err := relationKind.resolve(c.viewpoint, c.args[0])
		if of := c.objects().classByOID[oid]; of != nil {
			return eval(c, of)
		}
		return null, err
	}
	return []function{
		define(names, result, resolved, append([]value.Type{value.OID}, more...)...),
		define(names, result, resolved, append([]value.Type{tText}, more...)...),
	}
}
