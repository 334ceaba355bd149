package pgcatalog

import "cmp"

// These write the relations of pg_catalog that describe the server and the session.

// accessMethodRows calls an ordered index a btree, which is how clients tell it from a special kind.
func accessMethodRows(s *scan) {
	s.oid("oid", btreeOID).text("amname", "btree").text("amtype", "i").emit()
}

func languageRows(s *scan) { s.oid("oid", internalLanguage).text("lanname", "internal").emit() }

func tablespaceRows(s *scan) { s.oid("oid", defaultTablespace).text("spcname", "pg_default").emit() }

func collationRows(s *scan) {
	s.oid("oid", defaultCollation).text("collname", "default").text("collprovider", "d").emit()
	for i, name := range []string{"C", "POSIX"} {
		s.int("oid", cCollation+i).text("collname", name).text("collprovider", "c").text("collcollate", name).text("collctype", name).emit()
	}
}

// databaseRows has the one database, which answers to any name.
func databaseRows(s *scan) { s.oid("oid", databaseOID).text("datname", s.session.Database()).emit() }

type role struct {
	oid  int64
	name string
}

// roles returns the owner and then the session's user, if that is another. The other users' names stay private.
func (v viewpoint) roles() []*role {
	if user := v.session.User(); user != owner {
		return []*role{{ownerOID, owner}, {sessionRoleOID, user}}
	}
	return []*role{{ownerOID, owner}}
}

func (v viewpoint) sessionRole() *role {
	roles := v.roles()
	return roles[len(roles)-1]
}

func roleRows(s *scan) {
	for _, r := range s.roles() {
		s.oid("oid", r.oid).text("rolname", r.name).bool("rolcanlogin", r.name == s.session.User()).emit()
	}
}

func userRows(s *scan) {
	user := s.sessionRole()
	s.oid("usesysid", user.oid).text("usename", user.name).emit()
}

var settingSpellings = map[string]string{"datestyle": "DateStyle", "intervalstyle": "IntervalStyle", "timezone": "TimeZone"}

func settingRows(s *scan) {
	for _, name := range s.session.SettingNames() {
		setting, err := s.session.Setting(name)
		s.fail(err)
		s.text("name", cmp.Or(settingSpellings[name], name)).text("setting", setting).emit()
	}
}
