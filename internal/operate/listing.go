package operate

// Query picks one page of a listing.
type Query struct {
	// Realm is empty for every realm.
	Realm string
	// State, for users, is empty for every state.
	State string
	// Page counts from 1. Limit is its length, or 0 for everything.
	Page, Limit int
}

// DefaultLimit is the length of a page unless another is asked for.
const DefaultLimit = 100

// Paging says which part of a listing an answer holds.
type Paging struct {
	Total int `json:"total"`
	Page  int `json:"page"`
	Pages int `json:"pages"`
}

func (o *Operator) checkQuery(q *Query) (err error) {
	if q.Page < 1 || q.Limit < 0 {
		return refuse(Invalid, "the page counts from 1, and the limit from 0, which is no limit")
	}
	q.Realm, err = o.checkRealm(q.Realm)
	return err
}

func (q Query) covers(realm string) bool { return q.Realm == "" || q.Realm == realm }

func pageOf[T any](all []T, q Query) ([]T, Paging) {
	length := max(len(all), 1)
	if q.Limit > 0 {
		length = min(length, q.Limit)
	}
	p := Paging{Total: len(all), Page: q.Page, Pages: max((len(all)+length-1)/length, 1)}
	if len(all) == 0 || q.Page > p.Pages {
		return []T{}, p
	}
	rest := all[(q.Page-1)*length:]
	return rest[:min(len(rest), length)], p
}
