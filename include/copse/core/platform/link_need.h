/* What the core wants of the link to another peer. */
#ifndef COPSE_CORE_PLATFORM_LINK_NEED_H
#define COPSE_CORE_PLATFORM_LINK_NEED_H

enum link_need {
	NEED_DIAL,   /* Have a link, and dial if there is none and the peer has an address. */
	NEED_KEEP,   /* Keep a link that there is, and make none. */
	NEED_CLOSE,  /* Neither end has a use for it. */
	NEED_REFUSE, /* The peer is removed or forgotten. Tell it so, and close the link. */
};

#endif
