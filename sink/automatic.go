package sink

import (
	"reflect"
	"sync"

	"github.com/cockroachdb/pebble/v2"
)

// setAutomatic says whether Pebble may pick compactions of its own.
//
// It puts those before any that is asked for, even one that fails again and again. On a full disk its own would, since it takes the oldest
// files without the deletes above them. The option that turns them off is read under Pebble's mutex, but has no setter.
func setAutomatic(db *pebble.DB, on bool) {
	fields := reflect.ValueOf(db).Elem()
	mu := (*sync.Mutex)(fields.FieldByName("mu").FieldByName("Mutex").Addr().UnsafePointer())
	mu.Lock()
	defer mu.Unlock()
	(*pebble.Options)(fields.FieldByName("opts").UnsafePointer()).DisableAutomaticCompactions = !on
}
