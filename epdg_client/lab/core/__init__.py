"""What lies behind the ePDGs: HSS, AAA server and PDN gateway."""
