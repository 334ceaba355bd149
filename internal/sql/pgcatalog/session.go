package pgcatalog

import (
	"fmt"
	"runtime"
	"strconv"
	"strings"
	"time"

	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// owner is the role that owns every object.
const owner = "ingestd"

// noSession stands for the client of a statement that came by HTTP or from the command line.
type noSession struct{}

var errNoSession = sqlerr.New(sqlerr.NotSupported, "only a PostgreSQL connection has settings")

func (noSession) User() string                   { return owner }
func (noSession) Database() string               { return owner }
func (noSession) ProcessID() int32               { return 0 }
func (noSession) MayWrite() bool                 { return false }
func (noSession) Zone() *time.Location           { return nil }
func (noSession) SettingNames() []string         { return nil }
func (noSession) Setting(string) (string, error) { return "", errNoSession }
func (noSession) Set(string, string, bool) error { return errNoSession }
func (noSession) Reset(string, bool) error       { return errNoSession }

func sessionFunctions() []function {
	setConfig := define("set_config", tText, setConfig, tText, tText, tBool)
	setConfig.hasEffect = true
	setConfig.takesNulls = true
	return []function{
		define("version", tText, version),
		define("current_user current_role session_user user", value.Name, func(c call) (value.Value, error) {
			return value.NewText(c.session.User()), nil
		}),
		define("current_database current_catalog", value.Name, func(c call) (value.Value, error) {
			return value.NewText(c.session.Database()), nil
		}),
		define("pg_backend_pid", value.Integer, func(c call) (value.Value, error) {
			return value.NewInt(int64(c.session.ProcessID())), nil
		}),
		define("current_schema", value.Name, currentSchema),
		define("current_schemas", value.ArrayOf(value.Name), currentSchemas, tBool),
		define("pg_is_in_recovery", tBool, always(value.NewBool(false))),
		define("getdatabaseencoding", value.Name, always(value.NewText("UTF8"))),
		define("pg_client_encoding", value.Name, func(c call) (value.Value, error) {
			encoding, err := c.session.Setting("client_encoding")
			return value.NewText(encoding), err
		}),
		define("pg_encoding_to_char", value.Name, func(c call) (value.Value, error) {
			return value.NewText(encodings[c.args[0].Int()]), nil
		}, value.Integer),
		define("pg_char_to_encoding", value.Integer, encodingNumber, value.Name),
		// A session has no temporary schema, and can take no advisory lock. Pools release them all the same.
		define("pg_my_temp_schema", value.OID, always(value.NewInt(0))),
		define("pg_is_other_temp_schema", tBool, always(value.NewBool(false)), value.OID),
		define("pg_advisory_unlock_all", tText, always(value.NewText(""))),
		define("current_setting", tText, currentSetting, tText),
		define("current_setting", tText, currentSetting, tText, tBool),
		setConfig,
	}
}

// version is in PostgreSQL's form, since drivers read the number from it, and some of them the words after it.
func version(c call) (value.Value, error) {
	number, err := c.session.Setting("server_version")
	if err != nil {
		number = "15.0 (ingestd)"
	}
	return value.NewText(fmt.Sprintf("PostgreSQL %s on %s-%s, compiled by %s, %d-bit", number, runtime.GOARCH, runtime.GOOS, runtime.Version(), strconv.IntSize)), nil
}

// encodings has those that a client can ask for, by PostgreSQL's numbers.
var encodings = map[int64]string{0: "SQL_ASCII", 6: "UTF8"}

func encodingNumber(c call) (value.Value, error) {
	for number, name := range encodings {
		if strings.EqualFold(name, strings.ReplaceAll(c.args[0].Str(), "-", "")) {
			return value.NewInt(number), nil
		}
	}
	return value.NewInt(-1), nil
}

func currentSchema(c call) (value.Value, error) {
	if path := c.searchPath(false); len(path) > 0 {
		return value.NewText(path[0].name), nil
	}
	return null, nil
}

func currentSchemas(c call) (value.Value, error) {
	return value.NewArray(mapped(c.searchPath(c.args[0].Bool()), func(n *namespace) value.Value { return value.NewText(n.name) })...), nil
}

func currentSetting(c call) (value.Value, error) {
	setting, err := c.session.Setting(c.args[0].Str())
	if missingOK := len(c.args) > 1 && c.args[1].Bool(); missingOK && err != nil && sqlerr.CodeOf(err) == sqlerr.UndefinedObject {
		return null, nil
	}
	return value.NewText(setting), err
}

// setConfig resets a setting that is given NULL.
func setConfig(c call) (_ value.Value, err error) {
	if c.args[0].IsNull() {
		return null, sqlerr.New(sqlerr.NullValue, "set_config needs the name of a setting")
	}
	name := c.args[0].Clone().Str()
	local := !c.args[2].IsNull() && c.args[2].Bool()
	if c.args[1].IsNull() {
		err = c.session.Reset(name, local)
	} else {
		err = c.session.Set(name, c.args[1].Clone().Str(), local)
	}
	if err != nil {
		return null, err
	}
	setting, err := c.session.Setting(name)
	return value.NewText(setting), err
}
