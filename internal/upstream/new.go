package upstream

import "github.com/ingestd/ingestd/config"

// New returns the database that the URL's scheme names. It does not connect yet.
func New(u *config.Upstream) Database {
	if u.IsMySQL() {
		return newMySQL(u)
	}
	return newPostgres(u)
}
