"""What is said on an SA: IKE_SA_INIT, IKE_AUTH and the procedures that follow."""
