package throttle

// Rejected implements request.Attempts.
func (a *attempt) Rejected() bool {
	return a != nil && (a.credential != "" && a.outcome() == failed || a.outer.Rejected())
}

// HiddenOffer implements request.Attempts.
func (a *attempt) HiddenOffer() bool {
	return a != nil && (a.hides() && a.t.TakesTrustCodes || a.outer.HiddenOffer())
}
