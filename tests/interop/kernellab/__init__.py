"""An ePDG and a P-CSCF on kernel IPsec, in User-Mode Linux, with a softphone as the PSAP.

    ue ---veth--- net (router, AAA, registrar, PSAP) ---tap--- guest (ePDG ---veth--- P-CSCF)

It builds on peerlab, and like that uses only the standard library.
"""
