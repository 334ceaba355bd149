package value

// Alias marks a type that PostgreSQL has besides those of its kind. It has the same values and operators,
// and differs only in its name and in how a client is sent it.
type Alias uint8

// The aliases. Only JSONB can be stored; the others are those of the system catalogs.
const (
	NoAlias Alias = iota
	AliasJSONB
	AliasName
	AliasChar
	AliasOID
	// The values of these are made by NewNamedOID.
	AliasRegClass
	AliasRegType
	AliasRegProc
	AliasRegNamespace
	AliasRegRole
	// These are arrays that count from zero, and print with spaces. NewVector makes their values.
	AliasInt2Vector
	AliasOIDVector
)

// The types that have an alias.
var (
	JSONB        = Type{Kind: JSON, Alias: AliasJSONB}
	Name         = Type{Kind: Text, Alias: AliasName}
	Char         = Type{Kind: Text, Alias: AliasChar}
	OID          = Type{Kind: Int, Size: 64, Alias: AliasOID}
	RegClass     = Type{Kind: Int, Size: 64, Alias: AliasRegClass}
	RegType      = Type{Kind: Int, Size: 64, Alias: AliasRegType}
	RegProc      = Type{Kind: Int, Size: 64, Alias: AliasRegProc}
	RegNamespace = Type{Kind: Int, Size: 64, Alias: AliasRegNamespace}
	RegRole      = Type{Kind: Int, Size: 64, Alias: AliasRegRole}
	Int2Vector   = Type{Kind: Array, Elem: Int, Size: 16, Alias: AliasInt2Vector}
	OIDVector    = Type{Kind: Array, Elem: Int, Size: 64, Alias: AliasOIDVector}
)

var aliasNames = [...]string{
	AliasJSONB: "jsonb", AliasName: "name", AliasChar: `"char"`, AliasOID: "oid", AliasRegClass: "regclass", AliasRegType: "regtype",
	AliasRegProc: "regproc", AliasRegNamespace: "regnamespace", AliasRegRole: "regrole", AliasInt2Vector: "int2vector", AliasOIDVector: "oidvector",
}

// systemTypes can be named in a cast, but not given to a column.
var systemTypes = map[string]Type{
	"name": Name, `"char"`: Char, "oid": OID, "xid": OID, "regclass": RegClass, "regtype": RegType, "regproc": RegProc, "regprocedure": RegProc,
	"regnamespace": RegNamespace, "regrole": RegRole, "int2vector": Int2Vector, "oidvector": OIDVector,
	"sql_identifier": Name, "character_data": {Kind: Text}, "yes_or_no": {Kind: Text}, "cardinal_number": Integer,
}

// Plain returns the type without its alias.
func (t Type) Plain() Type {
	t.Alias = NoAlias
	return t
}

// NamesObject reports whether the type's values are those of NewNamedOID.
func (t Type) NamesObject() bool {
	return t.Kind == Int && t.Alias >= AliasRegClass && t.Alias <= AliasRegRole
}

func (t Type) isVector() bool { return t.Alias == AliasInt2Vector || t.Alias == AliasOIDVector }

// NewNamedOID returns an Int that prints as the name of the object that it identifies.
func NewNamedOID(oid int64, name string) Value { return Value{kind: Int, n: oid, s: name} }
